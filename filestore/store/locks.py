"""Named locks, as byte ranges of one file.

They are open-file-description locks: they exclude threads as well as processes, die with
their holder, work on NFSv4, and need no file for each name.
"""

import fcntl
import hashlib
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager

if sys.platform == "darwin":
    _TRY, _WAIT = 90, 91

    def _range(kind: int, offset: int) -> bytes:
        return struct.pack("qqihh", offset, 1, 0, kind, os.SEEK_SET)
else:
    _TRY, _WAIT = 37, 38

    def _range(kind: int, offset: int) -> bytes:
        return struct.pack("hhqqi4x", kind, os.SEEK_SET, offset, 1, 0)


@contextmanager
def hold(lock_file: str, name: str, *, wait: bool = True, shared: bool = False) -> Iterator[bool]:
    """Hold the lock called `name`. Yields False if it is taken and `wait` is off."""
    offset = int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:7], "big")
    descriptor = os.open(lock_file, os.O_RDONLY if shared else os.O_RDWR)
    try:
        try:
            kind = fcntl.F_RDLCK if shared else fcntl.F_WRLCK
            fcntl.fcntl(descriptor, _WAIT if wait else _TRY, _range(kind, offset))
            held = True
        except (BlockingIOError, PermissionError):
            if wait:
                raise
            held = False
        yield held
    finally:
        # Closing is not enough: a child forked meanwhile shares the description.
        try:
            fcntl.fcntl(descriptor, _TRY, _range(fcntl.F_UNLCK, offset))
        finally:
            os.close(descriptor)
