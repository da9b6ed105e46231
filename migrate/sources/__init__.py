"""Readers for stores that no longer run: Fedora backups, FOXML and Boar.

Each source is only ever read, and is indexed on disk, not in memory.
"""
