"""What the routes share: the settings, the store, and finding the file that a URL means."""

import json
import logging
import mmap
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from filestore.adapter import Adapter, adapter_for
from filestore.bag import tags
from filestore.bag.record import File, Version
from filestore.errors import DamageError, FilestoreError, GoneError, NotFoundError
from filestore.fs import disk
from filestore.inputs.config import Settings
from filestore.inventory import health
from filestore.inventory.overview import MIGRATION_PROGRESS, Overview, overview
from filestore.inventory.reachability import ReplicaWatch
from filestore.inventory.retirement import without_retired_fedora
from filestore.inventory.tables import Database
from filestore.inventory.updating import Inventory, View
from filestore.reconcile.links import LinkParts
from filestore.reconcile.losses import was_lost
from filestore.store import damage_marks
from filestore.store.lookup import find_linked, root_of
from filestore.store.objects import StoredObject, refuse_if_withdrawn
from filestore.text import printable

# A record is cached with its files, so large ones get few places.
_SMALL_RECORD = 16 * 1024
# Prometheus gives up on a scrape after ten.
_PATIENCE_SECONDS = 8
log = logging.getLogger("filestore")
Indexed = tuple[Version, dict[str, File]]


def _load(directory: str, address: str, number: int, identity: tuple[int, ...]) -> Indexed:
    """Read a version and its files by path. `identity` only serves as part of the cache's key."""
    version = StoredObject(directory, address).bag(number).version
    return version, {file.path: file for file in version.files}


class UnknownError(FilestoreError):
    """The index cannot answer. The message is fit for a visitor."""

    code = "index-unavailable"


class Service:
    """One server's settings, store and index, with a cache of version records."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.root = settings, root_of(settings)
        self.files_path = unquote(urlsplit(settings.host).path)
        self._small, self._large = lru_cache(4096)(_load), lru_cache(8)(_load)
        self._adapter_for = lru_cache(2)(adapter_for)
        self._inventory = Inventory(settings, self.root, _PATIENCE_SECONDS)
        self._watch = ReplicaWatch(self.root, _PATIENCE_SECONDS / 2, is_trial=settings.is_trial)
        # Shared with every worker that is forked from here: what one has seen, all have.
        self._has_seen_store = mmap.mmap(-1, 1)
        with suppress(FilestoreError):
            self.identify()

    def identify(self) -> str:
        """Return the store's id, and remember that the store has been seen."""
        store_id = self.root.identify()
        self._has_seen_store[0] = True
        return store_id

    def refuse_if_unmounted(self) -> None:
        """Raise if the store was seen and is now gone, so that no new one starts in its place."""
        try:
            self.identify()
        except FilestoreError:
            if self._has_seen_store[0]:
                raise

    @property
    def adapter(self) -> Adapter:
        """The adapter, which changes without a restart when Fedora is retired or comes back."""
        return self._adapter_for(without_retired_fedora(self.settings))

    def has_fedora(self) -> bool:
        """Whether a Fedora is set, and not retired."""
        return bool(without_retired_fedora(self.settings).fedora_url)

    def version(self, stored: StoredObject, number: int | None) -> Indexed:
        """Return a version that may be served, and its files by path.

        Withdrawal is checked each time.
        """
        return self._version_below(stored, self._head(stored), number)

    def file(self, stored: StoredObject, number: int | None, path: str) -> tuple[Version, File]:
        """Return a file that may be served, by its path in the bag, and its version."""
        head = self._head(stored)
        version, files = self._version_below(stored, head, number)
        if path not in files:
            stored.refuse_if_last_deleted(version, lambda file: file.path == path)
            raise NotFoundError("That version has no such file.")
        stored.refuse_if_deleted(version, files[path], head[0])
        return version, files[path]

    def linked_file(
        self, stored: StoredObject, number: int, path: str, checksum: str
    ) -> tuple[Version, File]:
        """Return the file that a link from Fedora means.

        Other bytes at its place are never served.
        """
        with suppress(NotFoundError):
            version, file = self.file(stored, number, path)
            if file.sha256.startswith(checksum):
                return version, file
        if linked := find_linked(stored, number, path, checksum):
            return self.file(stored, linked[0].number, path)
        if stored.newest_number():
            self._head(stored)  # a withdrawal or a purge is the answer, if there was one
        stored.refuse_if_purged()
        self.root.identify()
        if was_lost(stored, LinkParts(number, path, checksum)):
            raise GoneError("This link's file was lost, and that loss was accepted.", "lost")
        raise NotFoundError("The store has no file with this link's checksum.")

    def _version_below(self, stored: StoredObject, head: Indexed, number: int | None) -> Indexed:
        return head if number in (None, head[0].number) else self._record(stored, number or 0)

    def _head(self, stored: StoredObject) -> Indexed:
        """Return the newest version. Raise if the object is absent, withdrawn or purged."""
        if not self._has_seen_store[0]:
            self.identify()
        newest = stored.newest_number()
        stored.refuse_if_purged()
        if not newest:
            self.root.identify()
            if damage_marks.read(self.root.path, stored.address):
                raise DamageError(f"{stored.id} is missing from the store.")
            raise NotFoundError("There is no such object. Check the id.")
        head = self._record(stored, newest)
        refuse_if_withdrawn(head[0])
        return head

    def _record(self, stored: StoredObject, number: int) -> Indexed:
        """Return a version, from the cache unless its record has changed on disk."""
        try:
            stat = os.stat(f"{stored.bag_directory(number)}/{tags.RECORD}")
        except OSError:
            return _load(stored.directory, stored.address, number, ())
        load = self._small if stat.st_size < _SMALL_RECORD else self._large
        return load(stored.directory, stored.address, number, (stat.st_ino, stat.st_mtime_ns))

    def local_url(self, stored: StoredObject, version: Version, file: File) -> str:
        """Return a link that stays on the origin by which the visitor came."""
        return quote(f"{self.files_path}/{stored.address}/versions/{version.number}/{file.path}")

    @contextmanager
    def view(self, *, records_only: bool = False) -> Iterator[View]:
        """Open the index, brought up to date as far as a few seconds allow."""
        self.identify()
        try:
            with self._inventory.current(records_only=records_only) as view:
                yield view
        except FilestoreError as error:
            self.identify()
            log.error("%s", printable(str(error)))
            message = {
                "index-damaged": "The index is damaged. Run `filestore reindex`.",
                "index-unavailable": "The index is locked, or cannot be opened.",
            }.get(error.code, "The index cannot be brought up to date.")
            raise UnknownError(f"{message} The server's log has the cause.") from error

    def replicas(self, database: Database) -> Mapping[str, str | None]:
        """Return by name why each replica does not count now, or None if it does."""
        names = health.replica_names(database, self.settings, self.root)
        return self._watch.problems(names, database)

    def overview(self, database: Database) -> Overview:
        """Return the figures for the whole store and its replicas."""
        return overview(database, self.replicas(database))

    def migration(self) -> dict[str, Any] | None:
        """Return the migration's progress: empty if none has run, and None if it is unreadable."""
        try:
            progress = json.loads(disk.read_file(f"{self.root.private}/{MIGRATION_PROGRESS}"))
            return {name: progress[name] for name in ("command", "state", "updated", "counts")}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, KeyError, TypeError):
            return None
