"""The staging area, where bytes arrive and bags are built before anyone can see them."""

import os
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count

from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.fs.background_sync import BackgroundSync
from filestore.fs.digests import CHUNK, Content, Hasher, Readable, check_promise, chunks_of
from filestore.store import change_log
from filestore.store.objects import StoredObject
from filestore.store.root import Root

_SWEEP_SECONDS = 600
_SYNCED_AT_ONCE = 8 * CHUNK


class Staging:
    """One writer's part of the staging area. What it has not published is removed on exit."""

    def __init__(self, root: Root, token: str, watch: int | None) -> None:
        self.root = root
        self._watch = watch
        self._process = os.getpid()
        # Received files that no bag holds yet, by sha256.
        self.received: dict[str, str] = {}
        self._names = (f"{root.staging}/{token}.{number}" for number in count())
        self._owned: dict[str, None] = {}
        self._unsynced: dict[str, None] = {}
        self._has_new_directory = False
        self._background_sync = BackgroundSync(watch)
        self._lost_write: OSError | None = None

    def new_path(self) -> str:
        """Return an unused path in staging. Whatever is left there is removed on exit."""
        self._background_sync.sync_if_due(len(self._unsynced))
        path = next(self._names)
        self._owned[path] = None
        return path

    def make_directory(self, path: str) -> str:
        """Create a directory, which the next `sync` makes durable, and return its path."""
        disk.make_directory(path, self.root.access)
        self._unsynced[path] = None
        self._has_new_directory = True
        return path

    def make_folders(self, base: str, paths: Iterable[str]) -> None:
        """Make, below the new directory `base`, the folders that `paths` lie in."""
        folders: set[str] = set()
        for path in paths:
            while (path := path.rpartition("/")[0]) and path not in folders:
                folders.add(path)
        for folder in sorted(folders):
            self.make_directory(f"{base}/{folder}")

    def write(self, path: str, data: bytes) -> str:
        """Create a file, which the next `sync` makes durable, and return its path."""
        descriptor = disk.create(path, self.root.access)
        try:
            disk.write_all(descriptor, data)
        finally:
            os.close(descriptor)
        self._unsynced[path] = None
        return path

    def link(self, source: str, target: str) -> None:
        """Hard-link `source` at `target`, or copy it where that is not possible."""
        if not disk.link_or_copy(source, target, self.root.access):
            self._unsynced[target] = None

    def move(self, source: str, target: str) -> None:
        """Rename something staged, inside staging or out of it."""
        disk.rename(source, target)
        self._owned.pop(source, None)
        if source in self._unsynced:
            del self._unsynced[source]
            self._unsynced[target] = None

    def sync(self, also: Iterable[str] = (), *, deletions: bool = False) -> None:
        """Make all that was staged durable, and any further paths in the store.

        After one failure it always fails, since the kernel reports a lost write only once.
        """
        if self._lost_write:
            raise self._lost_write
        whole = (deletions or self._has_new_directory) and self.root.lacks_journal
        try:
            self._background_sync.finish()
            disk.sync([*self._unsynced, *also], self._watch, whole)
        except OSError as error:
            self._lost_write = error
            raise
        self._has_new_directory = False
        self._unsynced.clear()

    @contextmanager
    def logging_change(self, addresses: Collection[str]) -> Iterator[None]:
        """Enter these objects in the change log. Inside, `sync` first, and then change them."""
        with change_log.recording(self.root, addresses):
            self._unsynced[change_log.path_of(self.root)] = None
            yield

    @contextmanager
    def changing(self, stored: StoredObject) -> Iterator[None]:
        """Hold an object's lock, with the change that is to come safely in the change log."""
        with self.root.lock(stored.address), self.logging_change([stored.address]):
            stored.refresh()
            self.sync()
            yield

    def publish_file(self, target: str, data: bytes) -> None:
        """Write one small file durably, whole or not at all."""
        staged = self.write(self.new_path(), data)
        del self._unsynced[staged]
        disk.publish(staged, target)
        del self._owned[staged]

    def receive(
        self,
        stream: Readable,
        size: int | None = None,
        digests: dict[str, str] | None = None,
        also: Collection[str] = (),
    ) -> Content:
        """Write a stream while hashing it. Bytes that are not as promised are not kept.

        `also` names further digests to compute, for which nothing was promised.
        """
        path = self.new_path()
        hasher = Hasher([*(digests or ()), *also])
        try:
            with storage_errors("write to the store"):
                self._write_stream(path, chunks_of(stream), hasher)
            content = hasher.content()
            check_promise(content, size, digests or {})
        except BaseException:
            self.discard(path)
            raise
        if self.received.setdefault(content.sha256, path) != path:
            self.discard(path)
        return content

    def _write_stream(self, path: str, chunks: Iterator[bytes], hasher: Hasher) -> None:
        descriptor = disk.create(path, self.root.access)
        try:
            for chunk in chunks:
                if hasher.size >= 2 * CHUNK:
                    from filestore.fs import overlapped

                    overlapped.write_rest(descriptor, chain([chunk], chunks), hasher)
                    break
                hasher.update(chunk)
                disk.write_all(descriptor, chunk)
        finally:
            os.close(descriptor)
        if hasher.size > _SYNCED_AT_ONCE:
            # Now, so that the object's lock is not held while the disk catches up.
            disk.sync([path])
        else:
            self._unsynced[path] = None

    def discard(self, path: str) -> None:
        """Remove a staged file or directory, and stop tracking its path."""
        disk.remove(path)
        self._owned.pop(path, None)
        self._unsynced.pop(path, None)

    def abandon(self, directory: str) -> None:
        """Remove a staged directory that will not be published after all."""
        self.discard(directory)
        inside = f"{directory}/"
        self._unsynced = {path: None for path in self._unsynced if not path.startswith(inside)}

    def clear(self) -> None:
        """Remove everything that this writer staged and did not publish."""
        if os.getpid() != self._process:
            return  # a forked child that exits must leave its parent's work alone
        self._background_sync.wait()
        for path in self._owned:
            with suppress(OSError):  # the next sweep takes what cannot go now
                disk.remove(path)
        self._owned.clear()
        self._unsynced.clear()
        self.received.clear()


@contextmanager
def staging_in(root: Root) -> Iterator[Staging]:
    """Claim a part of staging. The claim is a lock, so that a sweep can tell living from dead."""
    root.open_for_writing()
    token = os.urandom(12).hex()
    with ExitStack() as claim:
        with storage_errors("write to the store"):
            if root.swept_at is None or time.monotonic() - root.swept_at > _SWEEP_SECONDS:
                sweep(root)
            claim.enter_context(root.lock(f"staging/{token}"))
            staging = Staging(root, token, claim.enter_context(disk.watching(root.staging)))
        claim.callback(staging.clear)
        yield staging


def sweep(root: Root) -> None:
    """Remove what dead writers left in staging."""
    root.swept_at = time.monotonic()
    for name in os.listdir(root.staging):
        with root.lock(f"staging/{name.partition('.')[0]}", wait=False) as is_dead:
            if is_dead:
                with suppress(OSError):
                    disk.remove(f"{root.staging}/{name}")
