"""Takes objects through a procedure: finding them, retrying, and stopping."""
