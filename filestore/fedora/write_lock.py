"""The lock that keeps writes to Fedora 4 and 5 from overlapping.

A write can wait inside Fedora for a path that someone's slow upload has locked. It saves nothing
while it waits, so it must not keep every other writer waiting too.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from filestore.errors import FilestoreError
from filestore.fedora.http import WriteLock

#: Its name among the store's locks.
WRITE_LOCK = "writing to Fedora"
# A write takes some milliseconds.
_SILENCE_SECONDS = 0.5


@contextmanager
def held_unless_stuck(lock: WriteLock, ping: Callable[[], object]) -> Iterator[None]:
    """Hold `lock` around one write, but release it early if that write alone is stuck.

    That is so if Fedora answers `ping`, and stays silent on the write before and after. A Fedora
    that has paused altogether, as for garbage collection, does not free the lock.
    """
    held, is_over, releasing = ExitStack(), threading.Event(), threading.Lock()

    def release() -> None:
        with releasing:
            held.close()

    def watch() -> None:
        if not is_over.wait(_SILENCE_SECONDS):
            with suppress(FilestoreError):
                ping()
                is_over.wait(_SILENCE_SECONDS)
                release()

    held.enter_context(lock())
    try:
        threading.Thread(target=watch, name="write lock", daemon=True).start()
        yield
    finally:
        release()
        is_over.set()
