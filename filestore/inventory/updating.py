"""Keeping the index up to date with the store. Whoever wants an answer catches up first.

So no daemon is needed, and no writer of the store ever waits for SQLite.
"""

import json
import math
import os
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import islice
from typing import NamedTuple
from urllib.parse import quote

from filestore.errors import ConfigurationError, FilestoreError
from filestore.index import records
from filestore.index.database import LAST_ADDRESS, create_file, index_errors, index_path, prepare
from filestore.index.findings import PURGED
from filestore.inputs.config import Settings
from filestore.inventory import catalogue, formats, history, structure, tables, totals
from filestore.inventory.tables import ALL_VERSIONS, NEW_VERSIONS, Database
from filestore.inventory.text_index import changing_text
from filestore.previews.cache import PreviewCache
from filestore.store import change_log, damage_marks
from filestore.store.lookup import at
from filestore.store.root import Root

# The most objects or records in one transaction, and how long it may go on reading objects.
_BATCH, _BATCH_SECONDS = 2000, 1
# SQLite has no queue. Those who wait try ten times a second, so this pause lets them in.
_WORK_SECONDS, _PAUSE_SECONDS = 1.5, 0.11
_CURSOR, _WALK, _UNLISTED = "log read up to", "walked up to", "not listed"
_MARKS = "marks read as of"


class View(NamedTuple):
    """The index, open. `gap` says why it may not show all that is in the store, if so."""

    database: Database
    gap: str | None


class Inventory:
    """A store's index. `patience` bounds the seconds that it may take to catch up."""

    def __init__(self, settings: Settings, root: Root, patience: float = math.inf) -> None:
        self.settings, self.root, self.path = settings, root, index_path(settings, root)
        self._patience = patience
        self._copy_lock = threading.Lock()
        self._private: tuple[object, tempfile.TemporaryDirectory[str]] | None = None

    @contextmanager
    def current(
        self,
        advance: Callable[[], None] = lambda: None,
        *,
        reading: int | None = None,
        records_only: bool = False,
    ) -> Iterator[View]:
        """Catch up, and open the index. Raises if it is damaged, or locked against readers.

        `reading` goes beyond the change log, to every object's new versions or to all of them.
        With `records_only`, only the fixity history and the formats are brought up to date.
        """
        self.root.identify()
        deadline = time.monotonic() + self._patience
        with (
            index_errors(self.path),
            closing(self._open(must_write=reading is not None)) as database,
        ):
            self._prepare(database)
            gap, paused = None, time.monotonic()
            update = _Update(database, self.root, PreviewCache.beside(self.path), advance)
            try:
                for _ in update.steps(reading, records_only=records_only):
                    if time.monotonic() > deadline:
                        gap = "The index is still catching up. `filestore reindex` finishes that."
                        break
                    if time.monotonic() - paused > _WORK_SECONDS:
                        time.sleep(_PAUSE_SECONDS)
                        paused = time.monotonic()
            except sqlite3.OperationalError as error:
                gap = f"The index could not be brought up to date: {error}."
            if unlisted := tables.fact(database, _UNLISTED):
                gap = f"The folder {unlisted} cannot be listed. Fix that, then `filestore reindex`."
            yield View(database, gap)

    @contextmanager
    def for_writing(self) -> Iterator[Database]:
        """Open the shared index itself, and never a private copy, without catching up."""
        with index_errors(self.path), closing(self._connect(self.path)) as database:
            self._prepare(database)
            yield database

    def _prepare(self, database: Database) -> None:
        store_id = self.root.identify()
        if not tables.exist(database) or tables.fact(database, "store") != store_id:
            prepare(database, self.path, store_id)
            tables.create(database)

    def _connect(self, path: str, mode: str = "rw") -> Database:
        wait = min(self._patience / 2, 30)
        database = sqlite3.connect(f"file:{quote(path)}?mode={mode}", uri=True, timeout=wait)
        database.isolation_level = None
        # The history names a purged object's damaged files. They must not linger in free space.
        database.execute("PRAGMA secure_delete = ON")
        return database

    def _open(self, *, must_write: bool) -> Database:
        with suppress(FilestoreError):
            create_file(self.path)
        if os.access(self.path, os.W_OK) and os.access(os.path.dirname(self.path), os.W_OK):
            return self._connect(self.path)
        with self._copy_lock:
            return self._open_for_a_reader(must_write=must_write)

    def _open_for_a_reader(self, *, must_write: bool) -> Database:
        """Open the index for a user who may not write it.

        If it is behind, a private copy is updated instead, and is used until the index changes.
        """
        try:
            status = os.stat(self.path)
            stamp = status.st_ino, status.st_mtime_ns
        except FileNotFoundError:
            stamp = None
        if not self._private or self._private[0] != stamp:
            source, mode = (self.path, "ro") if stamp else ("", "memory")
            with closing(self._connect(source, mode)) as shared:
                is_usable = tables.exist(shared) and not must_write
                update = _Update(shared, self.root, PreviewCache.beside(self.path), lambda: None)
                if is_usable and update.is_done():
                    return self._connect(self.path, "ro")
                folder = tempfile.TemporaryDirectory(prefix="filestore-index-")
                with closing(self._connect(f"{folder.name}/index", "rwc")) as copy:
                    shared.execute("BEGIN")  # `backup` would wait for a lock without end
                    tables.exist(shared)
                    shared.backup(copy)
            self._private = stamp, folder
        return self._connect(f"{self._private[1].name}/index")


def require_whole(view: View) -> Database:
    """Return a view's database. Raise if it may not show all that is in the store."""
    if view.gap:
        raise ConfigurationError(view.gap, "index-unavailable")
    return view.database


class _Update:
    """Brings the index up to date, in steps.

    Each step is one transaction that also notes how far it came, so any can be the last.
    """

    def __init__(
        self, database: Database, root: Root, previews: PreviewCache, advance: Callable[[], None]
    ) -> None:
        self._database, self._root, self._advance = database, root, advance
        self._previews = previews

    def is_done(self) -> bool:
        """Whether the index is up to date already."""
        has_news = self._grown_files() or self._has_unread_log() or self._has_new_marks()
        has_work = self._is_walking() or self._due() or structure.lapsed_leases(self._database)
        return not (has_news or has_work)

    def steps(self, reading: int | None, *, records_only: bool) -> Iterator[None]:
        """Yields between steps, and takes the write lock only if there is something to write."""
        for kind, name, size in self._grown_files():
            while self._read_records(kind, name, size):
                yield
        if records_only:
            return
        if self._has_new_marks():
            self._read_marks()
        if reading is not None:
            with tables.writing(self._database):
                self._start_walk(reading)
        while self._has_unread_log() and self._read_log():
            yield
        while self._is_walking() and self._walk():
            yield
        if structure.lapsed_leases(self._database):
            with tables.writing(self._database):
                structure.close_lapsed_leases(self._database)
        while self._due() and self._update_due():
            yield

    def _grown_files(self) -> list[tuple[str, str, int]]:
        """Return the kind, name and size of each file of records that has changed size."""
        seen = set(self._database.execute("SELECT kind, name, size FROM records_read"))
        return [
            (kind, name, size)
            for kind in (records.FIXITY, records.FORMATS)
            for name, size in records.sizes(self._root, kind).items()
            if (kind, name, size) not in seen
        ]

    def _read_records(self, kind: str, name: str, size: int) -> bool:
        """Enter one batch of a file's records, and return whether more remain."""
        database, count = self._database, 0
        with tables.writing(database):
            sql = "SELECT position, torn FROM records_read WHERE kind = ? AND name = ?"
            position, torn = [*database.execute(sql, (kind, name)), (0, 0)][0]
            if position > size:  # it was put back from a backup
                position, torn = 0, 0
            for record, end in islice(records.read(self._root, kind, name, position), _BATCH):
                position, count = end, count + 1
                try:
                    if kind == records.FIXITY:
                        history.take_in(database, self._root, record or {})
                    else:
                        formats.take_in(database, record or {})
                except records.MALFORMED:
                    torn += 1
            has_more = count == _BATCH
            row = (kind, name, position, position if has_more else max(size, position), torn)
            database.execute("INSERT OR REPLACE INTO records_read VALUES (?, ?, ?, ?, ?)", row)
        return has_more

    def _has_new_marks(self) -> bool:
        changed = damage_marks.changed_at(self._root.path)
        return bool(changed) and str(changed) != tables.fact(self._database, _MARKS)

    def _read_marks(self) -> None:
        changed = damage_marks.changed_at(self._root.path) or 0
        # Within one tick of the filesystem's clock, another mark could come unnoticed.
        is_settled = abs(time.time_ns() - changed) > 10**8
        with tables.writing(self._database):
            history.take_in_reader_damage(self._database, self._root)
            tables.set_fact(self._database, _MARKS, str(changed) if is_settled else None)

    def _has_unread_log(self) -> bool:
        """Whether the change log has entries that the index has not read."""
        cursor = tables.fact(self._database, _CURSOR)
        try:
            return change_log.read(self._root, cursor, most=1).cursor != cursor
        except change_log.LostPlaceError:
            return True

    def _read_log(self) -> bool:
        """Queue one batch of the change log's objects, and return whether more remain."""
        database = self._database
        with tables.writing(database):
            try:
                changes = change_log.read(self._root, tables.fact(database, _CURSOR))
            except change_log.LostPlaceError:
                self._start_walk(NEW_VERSIONS)
                return False
            tables.make_due(database, changes.addresses, NEW_VERSIONS)
            tables.set_fact(database, _CURSOR, changes.cursor)
        return changes.has_more

    def _start_walk(self, depth: int) -> None:
        """Begin to compare the index with the disk. ALL_VERSIONS has every object read again."""
        database = self._database
        tables.set_fact(database, _CURSOR, change_log.now(self._root))
        tables.set_fact(database, _WALK, "")
        tables.set_fact(database, _UNLISTED, None)
        history.take_in_marks(database, self._root)
        if depth == ALL_VERSIONS:
            database.execute(
                "INSERT OR REPLACE INTO due SELECT address, ? FROM objects WHERE place = ''",
                (depth,),
            )

    def _is_walking(self) -> bool:
        return tables.fact(self._database, _WALK) is not None

    def _walk(self) -> bool:
        """Compare one stretch of the disk with the index, and return whether more remains.

        Each object that is new, changed or missing there is queued.
        """
        database, unlisted = self._database, list[str]()
        with tables.writing(database):
            since = tables.fact(database, _WALK)
            if since is None:
                return False
            seals = self._seals_from(since)
            unchanged, others, reached = list[str](), list[str](), None
            deadline = time.monotonic() + _BATCH_SECONDS
            for count, address in enumerate(self._root.addresses(unlisted, since=since), 1):
                sealed = seals.get(address)
                is_unchanged = sealed and at(self._root, address).is_still(*sealed)
                (unchanged if is_unchanged else others).append(address)
                if address > since and (count >= _BATCH or time.monotonic() > deadline):
                    reached = address
                    break
            tables.make_due(database, others, NEW_VERSIONS)
            database.execute(
                "INSERT INTO due SELECT address, ? FROM objects WHERE place = ''"
                " AND address BETWEEN ? AND ? AND address NOT IN (SELECT value FROM json_each(?))"
                " ON CONFLICT (address) DO UPDATE SET depth = max(depth, excluded.depth)",
                (NEW_VERSIONS, since, reached or LAST_ADDRESS, json.dumps(unchanged)),
            )
            tables.set_fact(database, _WALK, reached)
            if unlisted:
                tables.set_fact(database, _UNLISTED, unlisted[0] or "at the root")
        return reached is not None

    def _seals_from(self, since: str) -> dict[str, tuple[int, str]]:
        """Return the newest version and seal of the next live objects that are not queued."""
        rows = self._database.execute(
            "SELECT address, newest, seal FROM (SELECT * FROM holdings WHERE address >= ?"
            " ORDER BY address LIMIT ?) LEFT JOIN due USING (address)"
            " WHERE state = ? AND coalesce(depth, 0) = 0",
            (since, _BATCH, catalogue.LIVE),
        )
        return {address: (newest, seal) for address, newest, seal in rows}

    def _due(self, most: int = 1) -> list[tuple[str, int]]:
        return self._database.execute("SELECT address, depth FROM due LIMIT ?", (most,)).fetchall()

    def _update_due(self) -> bool:
        """Update one batch of the queued objects, and return whether more remain."""
        database = self._database
        started = time.monotonic()
        done = []
        with tables.writing(database):
            with changing_text(database) as texts:
                for address, depth in self._due(_BATCH):
                    if depth or self._was_seen_otherwise(address):
                        stored = at(self._root, address)
                        catalogue.enter(database, texts, stored, afresh=depth == ALL_VERSIONS)
                        self._drop_previews_if_gone(address)
                    done.append(address)
                    self._advance()
                    if time.monotonic() - started > _BATCH_SECONDS:
                        break
            self._root.identify()  # a volume that goes away is an error, not many lost objects
            history.keep_last_checks(database, done)
            totals.update(database, done)
            database.executemany(
                "DELETE FROM due WHERE address = ?", [(updated,) for updated in done]
            )
            # Entering a work can make its members due.
            return bool(self._due())

    def _drop_previews_if_gone(self, address: str) -> None:
        """Drop an object's previews once it, or any file of it, is no longer served."""
        if not self._previews.has(address):
            return
        holding = catalogue.holding_at(self._database, address)
        with suppress(FilestoreError):
            is_live = holding and holding.state == catalogue.LIVE
            if is_live and not at(self._root, address).deletions():
                return
        self._previews.forget(address)

    def _was_seen_otherwise(self, address: str) -> bool:
        """Whether an audit or a replication has met a change that is in no log."""
        holding = catalogue.holding_at(self._database, address)
        sql = "SELECT newest, outcome FROM objects WHERE place = '' AND address = ?"
        for newest, outcome in self._database.execute(sql, (address,)).fetchall():
            if holding and PURGED in (outcome, holding.state):
                return bool(outcome != holding.state)
            return not holding or not holding.seal or newest != holding.newest
        return False
