"""Writing, hashing and syncing a large file at once, so that the slowest sets the pace."""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from filestore.fs import disk
from filestore.fs.digests import CHUNK, Hasher, forget_cached

_UNHASHED_CHUNKS = 8
_WRITEBACK_BYTES = 8 * CHUNK
_SYNC_BYTES = 32 * CHUNK


def write_rest(descriptor: int, chunks: Iterable[bytes], hasher: Hasher) -> None:
    """Write and hash the chunks that come after those which `hasher` has seen.

    The file still needs a last sync.
    """
    written = hasher.size
    unhashed: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as hashing, ThreadPoolExecutor(1) as syncing:
        flusher = _Flusher(descriptor, syncing)
        for chunk in chunks:
            unhashed.append(hashing.submit(hasher.update, chunk))
            disk.write_all(descriptor, chunk)
            written += len(chunk)
            flusher.flush_if_due(written)
            if len(unhashed) > _UNHASHED_CHUNKS:
                unhashed.popleft().result()
        for future in unhashed:
            future.result()
        flusher.wait()


class _Flusher:
    """Keeps the disk busy behind a writer, so that the last sync finds little to do."""

    def __init__(self, descriptor: int, syncing: ThreadPoolExecutor) -> None:
        self._descriptor, self._syncing = descriptor, syncing
        self._handed_over = self._synced = 0
        self._sync: Future[None] | None = None

    def flush_if_due(self, written: int) -> None:
        """Start writeback, and now and then a sync, given the bytes written so far."""
        if written - self._handed_over < _WRITEBACK_BYTES:
            return
        disk.start_writeback(self._descriptor, self._handed_over, written - self._handed_over)
        # What the disk has taken leaves the cache, so that a film does not evict all else.
        if (start := self._handed_over - 3 * _WRITEBACK_BYTES) >= 0:
            forget_cached(self._descriptor, start, 2 * _WRITEBACK_BYTES)
        self._handed_over = written
        # Writeback stops at the cache of a drive or of a host, which only a sync empties.
        if written - self._synced >= _SYNC_BYTES and (not self._sync or self._sync.done()):
            self.wait()
            self._sync = self._syncing.submit(disk.sync_open_file, self._descriptor)
            self._synced = written

    def wait(self) -> None:
        """Wait for the sync, and raise its error: the kernel reports a lost write only once."""
        if self._sync:
            self._sync.result()
