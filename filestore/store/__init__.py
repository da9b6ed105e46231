"""The store: objects and their versions, on a plain filesystem."""
