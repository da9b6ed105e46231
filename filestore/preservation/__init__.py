"""Fixity, replicas and repair."""
