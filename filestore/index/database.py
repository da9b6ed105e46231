"""The index: what was last seen of each object, and when. A cache that `reindex` rebuilds."""

import json
import math
import os
import re
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple
from typing import Any, NamedTuple
from urllib.parse import quote

from filestore import times
from filestore.errors import ConfigurationError, FilestoreError, storage_errors
from filestore.fs import disk
from filestore.index import records
from filestore.index.findings import (
    DAMAGED,
    OK,
    PURGED,
    REPAIRED,
    UNCHECKED,
    Finding,
    Known,
    Report,
)
from filestore.inputs.config import Settings
from filestore.store.root import Root

STORE = ""
#: The first with the trigram tokenizer. RHEL 9 has it.
OLDEST_SQLITE = (3, 34)
#: In the history: all that was known of this place before no longer holds.
FORGOTTEN = "forgotten"
#: In the history: these are new bytes, of which earlier checks say nothing.
RESTORED = "restored"
#: So many findings are kept of one check.
MOST_FINDINGS = 100
_PAGE = 500
_SAMPLE = 8
#: Sorts after any address.
LAST_ADDRESS = "\U0010ffff"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS objects (
    place TEXT, address TEXT, id TEXT, newest INTEGER, seal TEXT, size INTEGER,
    checked REAL NOT NULL DEFAULT 0, outcome TEXT, findings TEXT, verified INTEGER,
    PRIMARY KEY (place, address)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_age ON objects (place, checked, address);
"""
# What was seen is never forgotten for something less: that is how a loss is noticed.
SEEN = """
INSERT INTO objects (place, address, id, newest, seal, size) VALUES (?, ?, ?, ?, ?, ?)
ON CONFLICT (place, address) DO UPDATE SET
    seal = CASE WHEN excluded.newest > newest THEN excluded.seal
        ELSE coalesce(seal, excluded.seal) END,
    newest = max(newest, excluded.newest), size = max(size, excluded.size)
"""
# `verified` is the newest version that the check took in.
CHECKED = """
UPDATE objects SET checked = ?, outcome = ?, findings = ?, verified = ?
WHERE place = ? AND address = ?
"""
# Each takes a time, a place and the range that `span_of` gives.
VOIDING = {
    FORGOTTEN: "DELETE FROM objects WHERE checked < ? AND place = ? AND address BETWEEN ? AND ?",
    RESTORED: "UPDATE objects SET checked = 0, outcome = NULL, findings = NULL, verified = NULL"
    f" WHERE checked > 0 AND checked < ? AND outcome != '{PURGED}'"
    " AND place = ? AND address BETWEEN ? AND ?",
}


def span_of(address: str | None) -> tuple[str, str]:
    """Return the bounds for SQL's BETWEEN that match one address, or all if it is None."""
    return address or "", address or LAST_ADDRESS


def voiding_fact(outcome: str, place: str, address: str | None = None) -> str:
    """Return the name of the fact that says when a place, or one copy in it, was last so voided."""
    return f"{outcome} {place}" + (f"\n{address}" if address else "")


class Row(NamedTuple):
    """What the index knows of one copy of one object, and of its last check."""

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
        """The version and seal that the copy was last seen with."""
        return Known(self.address, self.newest, self.seal)

    @property
    def findings(self) -> list[Finding]:
        """What the last check found wrong."""
        return [Finding(*fields) for fields in json.loads(self.findings_json or "[]")]


_DUE = "(checked < ? OR (verified < newest AND checked < ?))"
_ROWS = "SELECT address, id, newest, seal, size, checked, outcome, findings FROM objects"


def findings_json(findings: Sequence[Finding]) -> str | None:
    """Encode findings as the index stores them: as JSON, or None if there are none."""
    return json.dumps([astuple(finding) for finding in findings]) if findings else None


def index_path(settings: Settings, root: Root) -> str:
    """Return the path of the store's index."""
    return settings.index or f"{root.private}/index.sqlite"


class Index:
    """Reads and records what was seen of each copy, and the outcome of its checks.

    Writes are gathered and made in short transactions, so that other commands can share it.
    """

    def __init__(self, connection: sqlite3.Connection, history: Root | None = None) -> None:
        self._connection, self._history = connection, history
        self._records: list[records.Record] = []
        #: Why the fixity history could not be written, if so. An auditor may only have read access.
        self.unrecorded: FilestoreError | None = None
        #: Who asked for the checks that it is told of, for the history.
        self.agent: str | None = None
        self._waiting: list[tuple[str, tuple[Any, ...]]] = []
        self._flushed = time.monotonic()

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run a query and return its rows. Writes that are not yet flushed are not seen."""
        return self._connection.execute(sql, values).fetchall()

    def _write(self, sql: str, *values: object) -> None:
        self._waiting.append((sql, values))
        if len(self._waiting) > 10 * _PAGE or time.monotonic() - self._flushed > 2:
            self.flush()

    def flush(self) -> None:
        """Write the waiting records to the fixity history, and then to the index."""
        if self._history and self._records:
            try:
                records.append(self._history, records.FIXITY, self._records)
            except FilestoreError as error:
                self.unrecorded = error
        self._records.clear()
        with self._connection:
            for sql, values in self._waiting:
                self._connection.execute(sql, values)
        self._waiting.clear()
        self._flushed = time.monotonic()

    def fact(self, name: str) -> str | None:
        """Return the value that is kept under `name`, or None."""
        return next(
            (value for (value,) in self.query("SELECT value FROM facts WHERE name = ?", name)), None
        )

    def set_fact(self, name: str, value: str) -> None:
        """Keep a value under `name`, and flush."""
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)
        self.flush()

    def row(self, place: str, address: str) -> Row | None:
        """Return what is known of one copy, or None."""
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
        self._write(SEEN, place, report.address, report.id, report.newest, seal, report.size)
        if report.purged:
            self._write(CHECKED, time.time(), PURGED, None, 0, place, report.address)

    def checked(self, place: str, report: Report) -> None:
        """Record the outcome of a check, in the index and in the fixity history."""
        now = time.time_ns() // 1000
        findings = [astuple(finding) for finding in report.findings[:MOST_FINDINGS]]
        record: records.Record = {
            "time": times.from_nanoseconds(now * 1000),
            "place": place,
            "address": report.address,
            "id": report.id,
            "version": report.newest,
            "seal": report.seal,
            "size": report.size,
            "outcome": report.outcome,
        }
        repaired = [astuple(finding) for finding in report.repaired[:MOST_FINDINGS]]
        if findings:
            record["findings"] = findings
        if repaired:
            record["repaired"] = repaired
        if self._history and place == STORE:
            record["root"] = self._history.path
        if self.agent:
            record["agent"] = self.agent
        self._records.append(record)
        self.saw(place, report)
        outcome = OK if report.outcome == REPAIRED else report.outcome
        details = findings_json(report.findings[:MOST_FINDINGS])
        self._write(CHECKED, now / 1e6, outcome, details, report.newest, place, report.address)

    def forget(self, place: str, address: str) -> None:
        """Remove one copy's row."""
        self._write("DELETE FROM objects WHERE place = ? AND address = ?", place, address)

    def forget_place(self, place: str) -> None:
        """Discard all that is known of a place, and record that in the fixity history."""
        self.void(FORGOTTEN, place)
        self.flush()

    def void(self, outcome: str, place: str, address: str | None = None) -> None:
        """Record that a place, or one copy in it, is FORGOTTEN or RESTORED."""
        now = time.time_ns() // 1000
        record = {"time": times.from_nanoseconds(now * 1000), "place": place, "outcome": outcome}
        if address:
            record["address"] = address
        if self._history and place == STORE:
            record["root"] = self._history.path
        self._records.append(record)
        fact = voiding_fact(outcome, place, address)
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", fact, repr(now / 1e6))
        self._write(VOIDING[outcome], math.inf, place, *span_of(address))

    def sample(self, place: str) -> list[Known]:
        """Return a few objects to spot-check: the longest unchecked, and an even spread."""
        sql = (
            "SELECT address, newest, seal FROM objects {} WHERE place = ? AND newest > 0"
            " AND findings IS NULL {}"
        )
        oldest = sql.format("INDEXED BY by_age", f"ORDER BY checked LIMIT {_SAMPLE}")
        next_after = sql.format("", "AND address > ? ORDER BY address LIMIT 1")
        firsts, after = [], ""
        while rows := self.query(next_after, place, after):
            firsts += rows
            after = rows[0][0][:2] + LAST_ADDRESS  # past this top-level folder
        spread = [*firsts[:: len(firsts) // _SAMPLE + 1], *firsts[-1:]]
        return [Known(*row) for row in dict.fromkeys([*self.query(oldest, place), *spread])]

    def holds(self, place: str) -> bool:
        """Whether anything was ever seen there."""
        return bool(self.query("SELECT 1 FROM objects WHERE place = ? LIMIT 1", place))

    def replicas(self) -> list[str]:
        """Return every replica in which anything was seen. Each is found by one seek."""
        names = [STORE]
        while name := self.query("SELECT min(place) FROM objects WHERE place > ?", names[-1])[0][0]:
            names.append(name)
        return names[1:]

    def purged_in(self, place: str) -> list[str]:
        """Return the addresses of the objects that were last seen as purged there."""
        self.flush()
        sql = "SELECT address FROM objects WHERE place = ? AND outcome = ?"
        return [address for (address,) in self.query(sql, place, PURGED)]

    def check_integrity(self) -> None:
        """Raise if SQLite finds the index file damaged."""
        if self.query("PRAGMA quick_check") != [("ok",)]:
            raise sqlite3.DatabaseError("its pages disagree")

    def oldest_first(
        self, place: str, before: float, *, failed_only: bool = False
    ) -> Iterator[Row]:
        """Yield the objects last checked before that time, or changed since, a page at a time."""
        failed = f"AND outcome IN ('{DAMAGED}', '{UNCHECKED}')" if failed_only else ""
        sql = (
            f"{_ROWS} INDEXED BY by_age WHERE place = ? AND (checked, address) > (?, ?)"
            f" AND {_DUE} {failed} ORDER BY checked, address LIMIT {_PAGE}"
        )
        after, now = (-1.0, ""), time.time()
        while rows := [Row(*row) for row in self.query(sql, place, *after, before, now)]:
            yield from rows
            after = rows[-1].checked, rows[-1].address

    def count_before(self, place: str, before: float) -> int:
        """Count the objects that were last checked before that time, or have changed since."""
        self.flush()
        sql = f"SELECT count(*) FROM objects WHERE place = ? AND {_DUE}"
        return int(self.query(sql, place, before, time.time())[0][0])


@contextmanager
def index_errors(path: str) -> Iterator[None]:
    """Turn SQLite's errors into ours."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise _unavailable(path, error) from error
    except sqlite3.DatabaseError as error:
        # An SQLite that is too old takes a good index for a malformed one.
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            raise _unavailable(path, error) from error
        raise ConfigurationError(
            f"The index {path} is damaged: {error}. Run `filestore reindex`.", "index-damaged"
        ) from error


def _unavailable(path: str, error: sqlite3.Error) -> ConfigurationError:
    """Return the error for an index that cannot be used, with advice that fits the cause."""
    lacks_feature = re.search("no such (module|tokenizer|function|table: json_)", str(error))
    if "locked" in str(error):
        advice = "Wait for the program that holds it, or end that program."
    elif lacks_feature or sqlite3.sqlite_version_info < OLDEST_SQLITE:
        advice = (
            f"It needs SQLite {'.'.join(map(str, OLDEST_SQLITE))} or later, with FTS5 and JSON,"
            f" and this Python has {sqlite3.sqlite_version}. Upgrade the system's SQLite, or"
            " install bagit-filestore under a Python that brings its own, such as conda-forge's."
        )
    else:
        advice = (
            "Set REPOSITORY_FILESTORE_INDEX to a file that you may write, on a local disk"
            " with room."
        )
    return ConfigurationError(
        f"The index {path} cannot be used: {error}. {advice}", "index-unavailable"
    )


def create_file(path: str) -> None:
    """Create the index file and its folder, if they are missing.

    Whoever may write its folder may write the index, and all may read it, whatever the umask.
    """
    folder = os.path.dirname(path)
    with storage_errors("make a place for the index; REPOSITORY_FILESTORE_INDEX sets one"):
        os.makedirs(folder, exist_ok=True)
        if not os.path.exists(path):
            os.close(os.open(path, os.O_CREAT))
            access = disk.Access.below(folder)
            access.grant(path, access.directory_mode & 0o664)


def prepare(connection: sqlite3.Connection, path: str, store_id: str) -> None:
    """Make the tables, or bring those of an earlier release up to date."""
    connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    index = Index(connection)
    lacks_column = "SELECT count(*) = 0 FROM pragma_table_info('objects') WHERE name = 'verified'"
    if index.query(lacks_column)[0][0]:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            if index.query(lacks_column)[0][0]:
                connection.execute("ALTER TABLE objects ADD COLUMN verified INTEGER")
    if index.fact("store") is None:
        index.set_fact("store", store_id)
    if index.fact("store") != store_id:
        raise ConfigurationError(
            f"{path} is the index of another store. Set REPOSITORY_FILESTORE_INDEX to another file."
        )


@contextmanager
def open_index(path: str, store_id: str, history: Root | None = None) -> Iterator[Index]:
    """Open the index, for writing. Checks also go into the fixity history of `history`."""
    create_file(path)
    with index_errors(path), closing(sqlite3.connect(path, timeout=120)) as connection:
        prepare(connection, path, store_id)
        index = Index(connection, history)
        try:
            yield index
        finally:
            index.flush()


@contextmanager
def index_or_stand_in(path: str, store: Root) -> Iterator[Index]:
    """Open the index, or an empty one in memory if it is unusable.

    This is for work that an unusable index must not stop. The history still gets its records.
    """
    with ExitStack() as stack:
        try:
            index = stack.enter_context(open_index(path, store.identify(), store))
        except FilestoreError:
            connection = stack.enter_context(closing(sqlite3.connect(":memory:")))
            prepare(connection, path, store.identify())
            index = Index(connection, store)
            stack.callback(index.flush)
        yield index


@contextmanager
def read_index(path: str) -> Iterator[Index]:
    """Open the index read-only. One that was never made is empty; one that is unusable raises."""
    with index_errors(path):
        try:
            is_made = os.path.getsize(path) > 0
        except FileNotFoundError:
            is_made = False
        uri = f"file:{quote(path)}?mode=ro" if is_made else ":memory:"
        with closing(sqlite3.connect(uri, uri=True, timeout=10)) as connection:
            if not is_made:
                connection.executescript(_SCHEMA)
            yield Index(connection)
