"""The guard that refuses calls on a change or a batch which would never be stored."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from filestore.errors import InputError


class Block:
    """Tracks one `with` block, which belongs to one process and admits one thread at a time."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._has_ended = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Lock the block for one call. Raise if it has ended, or is another process's."""
        if os.getpid() != self._process:
            raise InputError(
                f"The {self._name} belongs to another process, and would not store this."
                f" Open a {self._name} in each process."
            )
        with self._lock:
            if self._has_ended:
                raise InputError(
                    f"The {self._name} has ended, and would not store this."
                    " Move the call inside its `with` block."
                )
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap the `with` block, and mark it as ended afterwards.

        That waits for a call that is under way. A forked child cannot end the block.
        """
        try:
            yield
        except BaseException:
            if os.getpid() == self._process:
                self._end()
            raise
        self._end()

    def _end(self) -> None:
        with self.turn():
            self._has_ended = True
