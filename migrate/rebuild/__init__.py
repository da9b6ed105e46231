"""Filling an empty Fedora from the store alone."""
