"""The migration. Its interface is the `filestore-migrate` command; nothing here is public."""
