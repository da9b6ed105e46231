"""Reading a large file with O_DIRECT, so that the kernel neither copies nor caches it."""

import ctypes
import errno
import fcntl
import mmap
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

_HUGE_PAGE = 2 * 2**20
BLOCK = 2 * _HUGE_PAGE  # each request has a cost, and Linux splits larger ones
_HUGE_PAGE_SETTING = "/sys/kernel/mm/transparent_hugepage/enabled"
# Linux's number for it. A Python built against old headers, as conda-forge's is, lacks the name.
_MADV_HUGEPAGE = 14


@cache
def is_worthwhile() -> bool:
    """Whether direct reads are faster here, which needs transparent huge pages.

    Into ordinary pages, a direct read is scattered, and slower than one through the cache.
    """
    with suppress(OSError), open(_HUGE_PAGE_SETTING) as setting:
        return "[never]" not in setting.read()
    return False


def read_blocks(descriptor: int, consume: Callable[[memoryview], None]) -> None:
    """Pass to `consume` as much of the file as can be read directly, which may be nothing.

    The caller reads the rest.
    """
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
        _read_one_ahead(descriptor, consume)
    except OSError as error:
        # The filesystem has no direct reads, or wants them aligned in another way.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)


def _read_one_ahead(descriptor: int, consume: Callable[[memoryview], None]) -> None:
    filling, full = _two_blocks()
    with ThreadPoolExecutor(1) as reader:
        size = os.readv(descriptor, [full])
        while size == BLOCK:
            reading = reader.submit(os.readv, descriptor, [filling])
            consume(full)
            size, filling, full = reading.result(), full, filling
        consume(full[:size])


def _two_blocks() -> tuple[memoryview, memoryview]:
    """Return two buffers that are aligned to huge pages."""
    memory = mmap.mmap(-1, 2 * BLOCK + _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    memory.madvise(_MADV_HUGEPAGE)
    memory.madvise(mmap.MADV_DONTFORK)  # see open(2): a fork could misplace a read in flight
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % _HUGE_PAGE
    aligned = memoryview(memory)[start : start + 2 * BLOCK]
    return aligned[:BLOCK], aligned[BLOCK:]
