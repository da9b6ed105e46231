"""All that knows of a filesystem: syncs, renames, locks, and reading for checksums."""
