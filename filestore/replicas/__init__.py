"""Replicas: one contract, its directory and bucket forms, and copying between them."""
