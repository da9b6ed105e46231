"""The SQLite cache of what each copy holds, and the fixity history."""
