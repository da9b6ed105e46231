"""Stores that no longer run. Each is only ever read, and is indexed on disk, not in memory."""
