"""The ledger: where each object stands after all runs, kept in the store for `status` and `retry`.

It is a summary of the logs. The bags and Fedora are the truth, and a whole run makes it again.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from filestore.errors import FilestoreError, StorageError
from filestore.fs import disk
from filestore.reconcile.links import was_migrated
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.results.outcomes import COPIED, FAILED, MIGRATED, UNCHANGED, Outcome

_LOCK = "migration ledger"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS objects (
    id BLOB PRIMARY KEY, state TEXT, step TEXT, code TEXT, message BLOB, command BLOB, log BLOB,
    run TEXT
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_code ON objects (code, state);
-- Each content that was copied out of Fedora for a relinked object, by Fedora's own digest.
-- An object with none has a row with no digest.
CREATE TABLE IF NOT EXISTS contents (
    id BLOB, digest TEXT, size INTEGER, is_kept INTEGER, PRIMARY KEY (id, digest)
) WITHOUT ROWID;
"""
_CONTENTS = """
SELECT digest, max(size), max(is_kept) FROM contents JOIN objects USING (id)
WHERE state = 'migrated' AND digest != '' GROUP BY digest
"""
_UNMEASURED = """
SELECT count(*) FROM objects WHERE state = 'migrated' AND id NOT IN (SELECT id FROM contents)
"""
_ENTER = """
INSERT INTO objects VALUES (:id, coalesce(:state, :at_least), :step, :code, :message, :command,
    :log, :run)
ON CONFLICT (id) DO UPDATE SET state = coalesce(:state, state, :at_least), step = :step,
    code = :code, message = :message, command = :command, log = :log, run = :run
"""


class Entry(NamedTuple):
    """An object's last failure, with the command that met it and the error log that got it."""

    id: str
    step: str
    code: str
    message: str
    command: str
    log: str


@dataclass(frozen=True)
class Freed:
    """The bytes that relinking has let Fedora free. Fedora stores each content once."""

    size: int = 0
    #: Bytes that it cannot free, since mementos hold them.
    kept: int = 0
    #: Relinked objects that no run of this release has visited.
    unmeasured: int = 0
    #: How much of `size` is still in its binary directory, if that was looked at.
    present: int | None = None


def _raw(text: str) -> bytes:
    """Encode text for a BLOB column.

    An id or a path need not be valid Unicode.
    """
    return text.encode(errors="surrogatepass")


class Ledger:
    """The state of every object over all runs, in a SQLite file in the store.

    It is open only under its lock, so that leaders on several machines can share it.
    """

    def __init__(self, root: Root, command: str = "", log: str = "") -> None:
        self._root, self.path = root, f"{root.private}/migration.sqlite"
        self._this_run = {"command": _raw(command), "log": _raw(log), "run": os.urandom(8).hex()}
        self._command = command
        self._pending: list[dict[str, object]] = []
        self._relinked: list[Outcome] = []

    @contextmanager
    def _open(self, *, to_write: bool) -> Iterator[sqlite3.Connection]:
        lock = self._root.lock if to_write else self._root.lock_shared
        try:
            with lock(_LOCK):
                if to_write:
                    self._root.create_shared_file(self.path)
                is_there = disk.exists(self.path) and (to_write or os.path.getsize(self.path))
                place = f"file:{quote(os.fsencode(self.path))}?mode=rw" if is_there else ":memory:"
                with closing(sqlite3.connect(place, uri=True)) as database, database:
                    database.executescript(_SCHEMA if to_write or not is_there else "")
                    yield database
        except (OSError, sqlite3.Error) as error:
            raise StorageError(
                f"{self.path} cannot be used ({error}), so the migration's state is unknown."
                " If it is damaged, delete it: a whole run makes it again."
            ) from error

    def enter(self, outcome: Outcome) -> None:
        """Enter an object's outcome. It is kept in memory until `save`."""
        step, code, message = outcome.failure or (None, None, "")
        name, *flags = self._command.split()
        state = None if outcome.failure or outcome.result == UNCHANGED else outcome.result
        if name == "run" and "--copy-only" not in flags and outcome.result in (UNCHANGED, COPIED):
            state = MIGRATED
        if state == MIGRATED:
            self._relinked.append(outcome)
        is_in_store = name != "rollback" and outcome.result == UNCHANGED
        failure = {"step": step, "code": code, "message": _raw(message)}
        states = {"state": state, "at_least": COPIED if is_in_store else None}
        self._pending.append({"id": _raw(outcome.id), **states, **failure, **self._this_run})

    def resolve(self, object_id: str) -> None:
        """Clear the failure of a name that has turned out to be no object, or another one."""
        self._pending.append({"id": _raw(object_id)})

    def save(self, *, has_seen_all: bool = False) -> dict[str, int]:
        """Write what was entered, and return the counts.

        With `has_seen_all`, this command's earlier failures to list or find objects are cleared.
        """
        with self._open(to_write=True) as database:
            for row in self._pending:
                forget = "UPDATE objects SET code = NULL WHERE id = :id"
                database.execute(_ENTER if len(row) > 1 else forget, row)
            for outcome in self._relinked:
                self._measure(database, outcome)
            if has_seen_all:
                database.execute(
                    "UPDATE objects SET code = NULL WHERE code IS NOT NULL AND step = 'walk'"
                    " AND command = :command AND run != :run",
                    self._this_run,
                )
                # Names that someone gave by mistake, since whatever exists was just visited.
                database.execute(
                    "DELETE FROM objects WHERE code IN ('not-found', 'gone', 'bad-input')"
                    " AND state IS NULL AND command = :command AND run != :run",
                    self._this_run,
                )
            counts = _counts(database)
        self._pending.clear()
        self._relinked.clear()
        return counts

    def _measure(self, database: sqlite3.Connection, outcome: Outcome) -> None:
        """Read from the bags what came out of Fedora, so that a killed run loses no count."""
        key = _raw(outcome.id)
        is_known = database.execute("SELECT 1 FROM contents WHERE id = ?", (key,)).fetchone()
        if is_known and outcome.result == UNCHANGED:
            return
        is_kept = any(code == "bytes-remain" for code, _ in outcome.notes)
        with suppress(FilestoreError):  # it then counts as unmeasured
            sizes = {"": 0} | {
                file.digests.get("sha1") or file.sha256: file.size
                for version in locate(self._root, outcome.id).history()
                for file in version.files
                if was_migrated(file)
            }
            rows = ((key, digest, size, is_kept) for digest, size in sizes.items())
            database.executemany("INSERT OR REPLACE INTO contents VALUES (?, ?, ?, ?)", rows)

    def freed(self, binary_directory: str | None = None) -> Freed:
        """Add up what Fedora can free. With its binary directory, see what is still there."""
        size = kept = present = 0
        with self._open(to_write=False) as database:
            if not database.execute(
                "SELECT 1 FROM sqlite_master WHERE name = 'contents'"
            ).fetchone():
                return Freed(unmeasured=_counts(database).get(MIGRATED, 0))
            for digest, length, is_kept in database.execute(_CONTENTS):
                if is_kept:
                    kept += length
                    continue
                size += length
                path = f"{binary_directory}/{digest[:2]}/{digest[2:4]}/{digest[4:6]}/{digest}"
                present += length if binary_directory and os.path.exists(path) else 0
            (unmeasured,) = database.execute(_UNMEASURED).fetchone()
        return Freed(size, kept, unmeasured, present if binary_directory else None)

    def counts(self) -> dict[str, int]:
        """Return how many objects are in each state, or have failed."""
        with self._open(to_write=False) as database:
            return _counts(database)

    def failures(self) -> Iterator[Entry]:
        """Yield each object's last failure, reading in pages so that no run waits for us."""
        last, columns = b"", ", ".join(Entry._fields)
        query = (
            f"SELECT {columns} FROM objects WHERE code NOT NULL AND id > ? ORDER BY id LIMIT 5000"
        )
        while True:
            with self._open(to_write=False) as database:
                rows = database.execute(query, (last,)).fetchall()
            if not rows:
                return
            last = rows[-1][0]
            for row in rows:
                texts = (
                    v.decode(errors="surrogatepass") if isinstance(v, bytes) else v for v in row
                )
                yield Entry(*texts)

    def unknown(self, ids: Iterable[str]) -> Iterator[bool]:
        """Yield, for each id, whether no run has entered it."""
        with self._open(to_write=False) as database:
            for object_id in ids:
                query = "SELECT 1 FROM objects WHERE id = ?"
                yield not database.execute(query, (_raw(object_id),)).fetchone()


def _counts(database: sqlite3.Connection) -> dict[str, int]:
    counts: dict[str, int] = {}
    for code, state, count in database.execute(
        "SELECT code, state, count(*) FROM objects GROUP BY code, state"
    ):
        # A walk that was cut short is a failure, but not an object.
        if code == "not-attempted":
            continue
        name = FAILED if code else state
        if name:
            counts[name] = counts.get(name, 0) + count
    return dict(sorted(counts.items()))
