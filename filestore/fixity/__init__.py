"""Fixity: checking objects against their checksums, and repairing them."""
