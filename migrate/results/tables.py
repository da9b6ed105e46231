"""A dictionary on disk, for what a run must remember of millions of objects."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager


class Table:
    """A mapping of strings to strings, in a SQLite database."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("CREATE TABLE pairs (key BLOB PRIMARY KEY, value TEXT) WITHOUT ROWID")

    def setdefault(self, key: str, value: str = "") -> str:
        """Set a key's value unless it has one, and return the value that it has now."""
        self._database.execute("INSERT OR IGNORE INTO pairs VALUES (?, ?)", (_raw(key), value))
        return self._get(key) or ""

    def replace(self, key: str, value: str) -> str | None:
        """Set a key's value, and return the one that it had."""
        before = self._get(key)
        self._database.execute("INSERT OR REPLACE INTO pairs VALUES (?, ?)", (_raw(key), value))
        return before

    def __contains__(self, key: str) -> bool:
        return self._get(key) is not None

    def _get(self, key: str) -> str | None:
        row = self._database.execute(
            "SELECT value FROM pairs WHERE key = ?", (_raw(key),)
        ).fetchone()
        return row[0] if row else None


def _raw(key: str) -> bytes:
    return key.encode(errors="surrogatepass")


@contextmanager
def temporary_table() -> Iterator[Table]:
    """Open an empty Table, which is deleted when the block ends."""
    with closing(sqlite3.connect("")) as database:
        yield Table(database)
