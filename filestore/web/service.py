"""What the routes share: the settings, the store, and finding the file that a URL means."""

import mmap
import os
import time
from contextlib import suppress
from functools import cached_property, lru_cache
from urllib.parse import quote, unquote, urlsplit

from filestore.adapter import Adapter, adapter_for
from filestore.bag import tags
from filestore.bag.record import File, Version
from filestore.config import Settings
from filestore.errors import FilestoreError, NotFoundError
from filestore.inventory.overview import Overview, overview
from filestore.store.lookup import root_of
from filestore.store.objects import StoredObject, refuse_if_withdrawn

# A record is cached with its files, so large ones get few places.
_SMALL_RECORD = 16 * 1024
_OVERVIEW_SECONDS = 60
Indexed = tuple[Version, dict[str, File]]


def _load(directory: str, address: str, number: int, identity: tuple[int, ...]) -> Indexed:
    version = StoredObject(directory, address).bag(number).version
    return version, {file.path: file for file in version.files}


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.root = settings, root_of(settings)
        self.files_path = unquote(urlsplit(settings.host).path)
        self._small, self._large = lru_cache(4096)(_load), lru_cache(8)(_load)
        self._overview: tuple[float, Overview] | None = None
        # Shared with every worker that is forked from here: what one has seen, all have.
        self._has_seen_store = mmap.mmap(-1, 1)
        with suppress(FilestoreError):
            self.identify()

    def identify(self) -> str:
        store_id = self.root.identify()
        self._has_seen_store[0] = True
        return store_id

    def refuse_if_unmounted(self) -> None:
        """Once there was a store, an empty directory is a missing volume and no place to start."""
        try:
            self.identify()
        except FilestoreError:
            if self._has_seen_store[0]:
                raise

    @cached_property
    def adapter(self) -> Adapter:
        return adapter_for(self.settings)

    def version(self, stored: StoredObject, number: int | None) -> Indexed:
        """A version that may be served, and its files by path. Withdrawal is checked each time."""
        if not self._has_seen_store[0]:
            self.identify()
        newest = stored.newest_number()
        stored.refuse_if_purged()
        if not newest:
            self.root.identify()
            raise NotFoundError("There is no such object. Check the id.")
        head = self._record(stored, newest)
        refuse_if_withdrawn(head[0])
        return head if number in (None, newest) else self._record(stored, number or 0)

    def _record(self, stored: StoredObject, number: int) -> Indexed:
        try:
            stat = os.stat(f"{stored.bag_directory(number)}/{tags.RECORD}")
        except OSError:
            return _load(stored.directory, stored.address, number, ())
        load = self._small if stat.st_size < _SMALL_RECORD else self._large
        return load(stored.directory, stored.address, number, (stat.st_ino, stat.st_mtime_ns))

    def local_url(self, stored: StoredObject, version: Version, file: File) -> str:
        """A link that stays on the origin by which the visitor came."""
        return quote(f"{self.files_path}/{stored.address}/versions/{version.number}/{file.path}")

    def overview(self) -> Overview:
        """A large store's figures take a while to add up, so they are kept for a minute."""
        kept = self._overview
        if not kept or not kept[1].from_index_alone or time.monotonic() > kept[0]:
            kept = self._overview = (
                time.monotonic() + _OVERVIEW_SECONDS,
                overview(self.settings, self.root),
            )
        return kept[1]
