"""Syncing many small files while more are staged, so that the last sync finds little to do."""

import threading

from filestore.fs import disk

_PATHS_AT_ONCE = 500


class BackgroundSync:
    """Syncs the filesystem on another thread, now and then. It promises nothing by itself."""

    def __init__(self, watch: int | None) -> None:
        self._watch = watch
        self._handed_over = 0
        self._thread: threading.Thread | None = None
        self._failure: OSError | None = None

    def sync_if_due(self, unsynced: int) -> None:
        """Start a background sync if enough paths have been staged since the last one.

        `unsynced` counts the paths staged since the last `finish`.
        """
        if self._watch is None or unsynced - self._handed_over < _PATHS_AT_ONCE:
            return
        if not (self._thread and self._thread.is_alive()):
            self._handed_over = unsynced
            self._thread = threading.Thread(target=self._sync, args=[self._watch])
            self._thread.start()

    def _sync(self, watch: int) -> None:
        try:
            disk.sync_filesystem(watch)
        except OSError as error:
            self._failure = error

    def wait(self) -> None:
        """Wait for the background sync, if one is running."""
        if self._thread:
            self._thread.join()

    def finish(self) -> None:
        """Wait for the background sync, and raise any error that one of them met.

        The kernel reports a lost write only once, so no later sync would.
        """
        self.wait()
        self._handed_over = 0
        if self._failure:
            raise self._failure
