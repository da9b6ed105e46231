"""Ending a run when Fedora goes silent, before each worker has waited out its own timeout."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from filestore.fedora.server import Fedora


@contextmanager
def watching(fedora: Fedora) -> Iterator[None]:
    """Give up on Fedora, for every thread, if it falls silent during the block.

    One slow call proves nothing, so after a lull Fedora is asked the simplest question.
    """
    http, is_over = fedora.http, threading.Event()
    lull = min(http.timeout / 4, 5)

    def watch() -> None:
        while not is_over.wait(lull / 2):
            asked = time.monotonic()
            is_silent = asked - http.heard_at > lull and not http.answers(fedora.base.root)
            if is_silent and http.heard_at < asked and not is_over.is_set():
                http.give_up()
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
