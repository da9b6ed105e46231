"""Named locks, as byte ranges of one file.

They are open-file-description locks: they exclude threads as well as processes, die with
their holder, work on NFSv4, and need no file for each name.
"""

import fcntl
import hashlib
import os
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# A writer that waits for the byte at some offset holds the byte that lies this much further on.
_QUEUES = 2**56
_COURTESY_SECONDS = 2

if sys.platform == "darwin":
    _TRY, _WAIT, _ASK = 90, 91, 92

    def _range(kind: int, offset: int, length: int = 1) -> bytes:
        return struct.pack("qqihh", offset, length, 0, kind, os.SEEK_SET)

    def _kind_and_offset(answer: bytes) -> tuple[int, int]:
        offset, _, _, kind, _ = struct.unpack("qqihh", answer)
        return kind, offset
else:
    _TRY, _WAIT, _ASK = 37, 38, 36

    def _range(kind: int, offset: int, length: int = 1) -> bytes:
        return struct.pack("hhqqi4x", kind, os.SEEK_SET, offset, length, 0)

    def _kind_and_offset(answer: bytes) -> tuple[int, int]:
        kind, _, offset, _, _ = struct.unpack("hhqqi4x", answer)
        return kind, offset


@contextmanager
def hold(lock_file: str, name: str, *, wait: bool = True, shared: bool = False) -> Iterator[bool]:
    """Hold the lock called `name`. Yields False if it is taken and `wait` is off.

    A writer that waits goes before later readers, so a steady flow of them cannot starve it.
    """
    offset = int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:7], "big")
    descriptor = os.open(lock_file, os.O_RDONLY if shared else os.O_RDWR)
    try:
        if shared and wait:
            _let_writers_go_first(descriptor, offset + _QUEUES)
        with ExitStack() as stack:
            is_acquired = stack.enter_context(
                hold_byte(descriptor, offset, wait=wait and shared, shared=shared)
            )
            if wait and not is_acquired:
                with hold_byte(descriptor, offset + _QUEUES):
                    is_acquired = stack.enter_context(hold_byte(descriptor, offset))
            yield is_acquired
    finally:
        os.close(descriptor)


def _let_writers_go_first(descriptor: int, queue: int) -> None:
    """Wait while a writer is queued, but not for ever: it may be waiting for our own caller."""
    question, deadline = _range(fcntl.F_RDLCK, queue), time.monotonic() + _COURTESY_SECONDS
    while _kind_and_offset(fcntl.fcntl(descriptor, _ASK, question))[0] != fcntl.F_UNLCK:
        if time.monotonic() > deadline:
            return
        time.sleep(0.002)


@contextmanager
def hold_byte(
    descriptor: int, offset: int, *, wait: bool = True, shared: bool = False
) -> Iterator[bool]:
    """Lock one byte of an open file. Yields False if it is taken and `wait` is off."""
    holder = os.getpid()
    try:
        try:
            kind = fcntl.F_RDLCK if shared else fcntl.F_WRLCK
            fcntl.fcntl(descriptor, _WAIT if wait else _TRY, _range(kind, offset))
            is_acquired = True
        except (BlockingIOError, PermissionError):
            if wait:
                raise
            is_acquired = False
        yield is_acquired
    finally:
        # Closing is not enough: a child forked meanwhile shares the description.
        # For the same reason, such a child must not unlock as it exits.
        if os.getpid() == holder:
            fcntl.fcntl(descriptor, _TRY, _range(fcntl.F_UNLCK, offset))


def held_bytes(descriptor: int, end: int) -> set[int]:
    """Return the offsets below `end` on which others have an exclusive lock."""
    locked, spans = set(), [(0, end)]
    while spans:
        start, stop = spans.pop()
        if start < stop:
            answer = fcntl.fcntl(descriptor, _ASK, _range(fcntl.F_RDLCK, start, stop - start))
            kind, offset = _kind_and_offset(answer)
            if kind != fcntl.F_UNLCK:
                offset = max(offset, start)
                locked.add(offset)
                spans += [(start, offset), (offset + 1, stop)]
    return locked
