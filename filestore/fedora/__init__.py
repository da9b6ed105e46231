"""Talking to Fedora. Resources are named by their path on the server, never by a full URL."""
