"""The lock that keeps writes to Fedora 4 and 5 from overlapping.

A write can wait inside Fedora for a path that someone's slow upload has locked. It saves nothing
while it waits, so it must not keep every other writer waiting too.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from filestore.errors import FilestoreError
from filestore.fedora.http import WriteLock

log = logging.getLogger("filestore")
#: Its name among the store's locks.
WRITE_LOCK = "writing to Fedora"
# A write takes some milliseconds, or as long as a few pings. But a busy Fedora's first write of
# each kind can take seconds, and it refuses one of two such writes that overlap.
_SILENCE_SECONDS, _PINGS = 2.5, 100


@contextmanager
def held_unless_stuck(lock: WriteLock, ping: Callable[[], object]) -> Iterator[None]:
    """Hold `lock` around one write, but release it early if that write alone is stuck.

    That is so if Fedora answers `ping`, and stays silent on the write before and after. A Fedora
    that is slow altogether, or paused for garbage collection, gets longer.
    """
    acquired = ExitStack()
    is_over = threading.Event()
    releasing = threading.Lock()
    held_since: float | None = None

    def release() -> None:
        with releasing:
            acquired.close()

    def seconds_left() -> float:
        return _SILENCE_SECONDS - (0 if held_since is None else time.monotonic() - held_since)

    def watch() -> None:
        while (seconds := seconds_left()) > 0:
            if is_over.wait(seconds):
                return
        if not is_over.is_set():
            with suppress(FilestoreError):
                started = time.monotonic()
                ping()
                if not is_over.wait(max(_SILENCE_SECONDS, _PINGS * (time.monotonic() - started))):
                    log.warning(
                        "A write seems to wait for an upload that went straight to Fedora, so"
                        " other writes go ahead."
                    )
                    release()

    try:
        # Before the lock is taken, since every other writer would wait for the thread to start.
        threading.Thread(target=watch, name="write lock", daemon=True).start()
        acquired.enter_context(lock())
        held_since = time.monotonic()
        yield
    finally:
        release()
        is_over.set()
