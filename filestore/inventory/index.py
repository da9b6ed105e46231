"""The index: what was last seen of each object, and when. A cache that `reindex` rebuilds."""

import json
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import astuple
from typing import Any, NamedTuple
from urllib.parse import quote

from filestore.config import Settings
from filestore.errors import ConfigurationError, storage_errors
from filestore.fixity.findings import (
    DAMAGED,
    OK,
    PURGED,
    REPAIRED,
    UNCHECKED,
    Finding,
    Known,
    Report,
)
from filestore.store.root import Root

STORE = ""
_PAGE = 500
_SCHEMA = """
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS objects (
    place TEXT, address TEXT, id TEXT, newest INTEGER, seal TEXT, size INTEGER,
    checked REAL NOT NULL DEFAULT 0, outcome TEXT, findings TEXT,
    PRIMARY KEY (place, address)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_age ON objects (place, checked, address);
"""
# What was seen is never forgotten for something less: that is how a loss is noticed.
_SEEN = """
INSERT INTO objects (place, address, id, newest, seal, size) VALUES (?, ?, ?, ?, ?, ?)
ON CONFLICT DO UPDATE SET
    seal = CASE WHEN excluded.newest > newest THEN excluded.seal
        ELSE coalesce(seal, excluded.seal) END,
    newest = max(newest, excluded.newest), size = max(size, excluded.size)
"""
_CHECKED = (
    "UPDATE objects SET checked = ?, outcome = ?, findings = ? WHERE place = ? AND address = ?"
)


class Row(NamedTuple):
    address: str
    id: str
    newest: int
    seal: str | None
    size: int
    checked: float
    outcome: str | None
    findings_json: str | None

    @property
    def known(self) -> Known:
        return Known(self.address, self.newest, self.seal)

    @property
    def findings(self) -> list[Finding]:
        return [Finding(*each) for each in json.loads(self.findings_json or "[]")]


_ROWS = "SELECT address, id, newest, seal, size, checked, outcome, findings FROM objects"


def index_path(settings: Settings, root: Root) -> str:
    return settings.index or f"{root.private}/index.sqlite"


class Index:
    """Writes are gathered and made in short transactions, so that other commands can share it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._waiting: list[tuple[str, tuple[Any, ...]]] = []
        self._flushed = time.monotonic()

    def query(self, sql: str, *values: object) -> list[Any]:
        return self._connection.execute(sql, values).fetchall()

    def _write(self, sql: str, *values: object) -> None:
        self._waiting.append((sql, values))
        if len(self._waiting) > 10 * _PAGE or time.monotonic() - self._flushed > 2:
            self.flush()

    def flush(self) -> None:
        with self._connection:
            for sql, values in self._waiting:
                self._connection.execute(sql, values)
        self._waiting.clear()
        self._flushed = time.monotonic()

    def fact(self, name: str) -> str | None:
        return next(
            (value for (value,) in self.query("SELECT value FROM facts WHERE name = ?", name)), None
        )

    def set_fact(self, name: str, value: str) -> None:
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)
        self.flush()

    def row(self, place: str, address: str) -> Row | None:
        rows = self.query(f"{_ROWS} WHERE place = ? AND address = ?", place, address)
        return Row(*rows[0]) if rows else None

    def enter(self, place: str, address: str) -> None:
        """Note that an object exists, unless more is known of it."""
        if not self.row(place, address):
            self.saw(place, Report.on(address))

    def saw(self, place: str, report: Report) -> None:
        """Note what an object has, without claiming that its bytes were checked."""
        if report.purged:
            self.forget(place, report.address)
        seal = None if report.findings else report.seal
        self._write(_SEEN, place, report.address, report.id, report.newest, seal, report.size)
        if report.purged:
            self._write(_CHECKED, time.time(), PURGED, None, place, report.address)

    def checked(self, place: str, report: Report) -> None:
        self.saw(place, report)
        found = (
            json.dumps([astuple(each) for each in report.findings[:100]])
            if report.findings
            else None
        )
        outcome = OK if report.outcome == REPAIRED else report.outcome
        self._write(_CHECKED, time.time(), outcome, found, place, report.address)

    def forget(self, place: str, address: str) -> None:
        self._write("DELETE FROM objects WHERE place = ? AND address = ?", place, address)

    def forget_place(self, place: str) -> None:
        self._write("DELETE FROM objects WHERE place = ?", place)
        self.flush()

    def holds(self, place: str) -> bool:
        """Whether anything was ever seen there."""
        return bool(self.query("SELECT 1 FROM objects WHERE place = ? LIMIT 1", place))

    def check_integrity(self) -> None:
        if self.query("PRAGMA quick_check") != [("ok",)]:
            raise sqlite3.DatabaseError("its pages disagree")

    def oldest_first(self, place: str, before: float, failed_only: bool = False) -> Iterator[Row]:
        """The objects last checked before that time, a page at a time."""
        failed = f"AND outcome IN ('{DAMAGED}', '{UNCHECKED}')" if failed_only else ""
        sql = (
            f"{_ROWS} INDEXED BY by_age WHERE place = ? AND (checked, address) > (?, ?)"
            f" AND checked < ? {failed} ORDER BY checked, address LIMIT {_PAGE}"
        )
        after = (-1.0, "")
        while rows := [Row(*row) for row in self.query(sql, place, *after, before)]:
            yield from rows
            after = rows[-1].checked, rows[-1].address

    def count_before(self, place: str, before: float) -> int:
        self.flush()
        sql = "SELECT count(*) FROM objects WHERE place = ? AND checked < ?"
        return int(self.query(sql, place, before)[0][0])


@contextmanager
def open_index(path: str, store_id: str) -> Iterator[Index]:
    with storage_errors("make a place for the index; REPOSITORY_FILESTORE_INDEX sets one"):
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if not os.path.exists(path):
            os.close(os.open(path, os.O_CREAT))
            os.chmod(path, 0o644)  # the web server's user reads it, whatever our umask
    try:
        with closing(sqlite3.connect(path, timeout=120)) as connection:
            connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
            index = Index(connection)
            if index.fact("store") is None:
                index.set_fact("store", store_id)
            if index.fact("store") != store_id:
                raise ConfigurationError(
                    f"{path} is the index of another store."
                    " Set REPOSITORY_FILESTORE_INDEX to another file."
                )
            try:
                yield index
            finally:
                index.flush()
    except sqlite3.OperationalError as error:
        raise ConfigurationError(
            f"The index {path} cannot be used: {error}. Set REPOSITORY_FILESTORE_INDEX to a file"
            " that you may write, on a local disk with room."
        ) from error
    except sqlite3.DatabaseError as error:
        raise ConfigurationError(
            f"The index {path} is damaged: {error}. Run `filestore reindex`.", "index-damaged"
        ) from error


@contextmanager
def read_index(path: str) -> Iterator[Index]:
    """The index as it stands. One that is absent or unusable reads as empty."""
    try:
        connection = sqlite3.connect(f"file:{quote(path)}?mode=ro", uri=True, timeout=10)
        try:
            connection.execute("SELECT 1 FROM objects LIMIT 1").fetchall()
        except sqlite3.Error:
            connection.close()
            raise
    except sqlite3.Error:
        connection = sqlite3.connect(":memory:")
        connection.executescript(_SCHEMA)
    with closing(connection):
        yield Index(connection)
