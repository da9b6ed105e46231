"""Who may add to a change or a batch: nothing is taken that its block would not store."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from filestore.errors import InputError


class Block:
    """A `with` block of one process, in which threads take turns."""

    def __init__(self, name: str) -> None:
        self._name, self._process = name, os.getpid()
        self._lock, self._has_ended = threading.RLock(), False

    @contextmanager
    def turn(self) -> Iterator[None]:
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
        """It ends once the call in hand has. A forked child cannot end it."""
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
