"""Keeping a repository's RDF in the bags: works, order, permissions and all else."""
