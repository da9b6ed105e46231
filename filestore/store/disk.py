"""The one module that syncs and renames, and so the one seam for crash tests."""

import errno
import os
import re
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

READ_ONLY = 0o444
# Beyond so many paths, one sync of the filesystem is cheaper: on a quiet machine, and on any.
_SEVERAL, _MANY = 4, 64
_EXT4_XFS_BTRFS = (0xEF53, 0x58465342, 0x9123683E)
_NO_LINK = {errno.EPERM, errno.EMLINK, errno.EXDEV, errno.ENOTSUP, errno.ENOSYS, errno.EACCES}
_SYNC_FILE_RANGE_WRITE = 2


@cache
def _linux() -> Any:
    """The C library, where it has a syncfs that reports write errors (Linux 5.8 and later)."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < (5, 8):
        return None
    import ctypes

    library = ctypes.CDLL(None, use_errno=True)
    offset = ctypes.c_int64
    library.sync_file_range.argtypes = [ctypes.c_int, offset, offset, ctypes.c_uint]
    return library


def read_file(path: str) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        parts = []
        while part := os.read(descriptor, 2**16):
            parts.append(part)
        return b"".join(parts)
    finally:
        os.close(descriptor)


def create(path: str) -> int:
    """Open a new file that all can read and none can write, whatever the umask."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, READ_ONLY)
    try:
        os.fchmod(descriptor, READ_ONLY)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def write_all(descriptor: int, data: bytes) -> None:
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def start_writeback(descriptor: int, start: int, length: int) -> None:
    """Let the disk begin now, so that the sync finds less to do. This promises nothing."""
    if library := _linux():
        library.sync_file_range(descriptor, start, length, _SYNC_FILE_RANGE_WRITE)


def sync_open_file(descriptor: int) -> None:
    os.fsync(descriptor)


def make_directory(path: str, mode: int) -> None:
    os.mkdir(path, mode)
    os.chmod(path, mode)


def make_directories(path: str, mode: int) -> None:
    """Make `path` and what it lacks of its parents. Others may be doing the same."""
    try:
        make_directory(path, mode)
    except FileExistsError:
        pass
    except FileNotFoundError:
        make_directories(os.path.dirname(path), mode)
        make_directories(path, mode)


def link_or_copy(source: str, target: str) -> bool:
    """Give `source` a second name. False means that it had to be copied, and needs a sync."""
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in _NO_LINK:
            raise
        shutil.copyfile(source, target)
        os.chmod(target, READ_ONLY)
        return False
    return True


@contextmanager
def watching(directory: str) -> Iterator[int | None]:
    """Enter before writing. What it gives lets `sync` take the whole filesystem in one call.

    syncfs reports the write errors since its descriptor was opened, so one opened afterwards
    could miss ours. It is not passed on by FUSE, so only known filesystems get it.
    """
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        yield descriptor if _syncs_whole(descriptor) else None
    finally:
        os.close(descriptor)


def _syncs_whole(descriptor: int) -> bool:
    if not (library := _linux()):
        return False
    import ctypes

    status = (ctypes.c_ulong * 32)()
    return not library.fstatfs(descriptor, status) and status[0] in _EXT4_XFS_BTRFS


def _little_is_unwritten() -> bool:
    """Whether a sync of the filesystem would not keep us waiting for other people's files."""
    try:
        kibibytes = re.findall(rb"(?:Dirty|Writeback): +(\d+)", read_file("/proc/meminfo"))
    except OSError:
        return False
    return bool(kibibytes) and sum(map(int, kibibytes)) < 2048


def sync(paths: Collection[str], watch: int | None = None) -> None:
    """Make these files and directories, all on one filesystem, survive a power cut."""
    count = len(paths)
    if watch is not None and (count > _MANY or (count > _SEVERAL and _little_is_unwritten())):
        _sync_filesystem(watch)
        return
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _sync_filesystem(descriptor: int) -> None:
    import ctypes

    if _linux().syncfs(descriptor):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    # Without a journal, ext4 writes its last blocks after it has flushed the drive's cache.
    os.fsync(descriptor)


def rename(source: str, target: str) -> None:
    """Atomic, but not durable until the target's directory is synced."""
    os.rename(source, target)


def publish(staged: str, target: str) -> None:
    """Make the file `staged` appear at `target`, whole or not at all, and survive a power cut."""
    sync([staged])
    rename(staged, target)
    sync([os.path.dirname(target) or "."])


def remove(path: str) -> None:
    """Remove a file or a tree, if it is there."""
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except (IsADirectoryError, PermissionError):
        if not os.path.isdir(path):
            raise
        shutil.rmtree(path)


def walk(directory: str, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Every entry below `directory` with its relative path, parents first. Follows no link."""
    with os.scandir(directory) as scan:
        entries = list(scan)
    for entry in entries:
        yield prefix + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from walk(entry.path, f"{prefix}{entry.name}/")
