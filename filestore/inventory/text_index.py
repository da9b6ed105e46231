"""Writing the full-text tables, `words` and `names`, many rows at a time.

FTS5 starts a new segment whenever a key arrives out of order, or another statement opens a
savepoint. Rows that are written object by object would each make a segment, to be merged later.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from filestore.inventory.tables import Database


class TextChanges:
    """The rows that are to change, by file key. None stands for a row to remove."""

    def __init__(self) -> None:
        self.words: dict[int, str | None] = {}
        self.names: dict[int, str | None] = {}

    def remove(self, key: int) -> None:
        """Remove a file from both tables."""
        self.words[key] = self.names[key] = None


@contextmanager
def changing_text(database: Database) -> Iterator[TextChanges]:
    """Gather changes, and write them in key order when the block ends.

    Use it inside the transaction that changes those files.
    """
    changes = TextChanges()
    yield changes
    _write(database, "words", "text", changes.words)
    _write(database, "names", "folded", changes.names)


def _write(database: Database, table: str, column: str, texts: dict[int, str | None]) -> None:
    rows = sorted(texts.items())
    database.executemany(f"DELETE FROM {table} WHERE rowid = ?", [(key,) for key, _ in rows])
    database.executemany(
        f"INSERT INTO {table} (rowid, {column}) VALUES (?, ?)",
        [(key, text) for key, text in rows if text is not None],
    )
