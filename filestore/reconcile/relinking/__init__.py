"""Replacing the bytes in Fedora by links to the store, and putting them back."""
