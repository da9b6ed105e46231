"""The outcomes of a run, and the logs that keep them."""
