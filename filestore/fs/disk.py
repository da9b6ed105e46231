"""The one module that syncs and renames, and so the one seam for crash tests."""

import errno
import os
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

# Beyond so many paths, one sync of the filesystem is cheaper: on a quiet machine, and on any.
_SEVERAL, _MANY = 4, 64
_EXT4_XFS_BTRFS = (0xEF53, 0x58465342, 0x9123683E)
# With NFS, tmpfs, ZFS, F2FS, CephFS, Lustre and GPFS. FUSE and SMB mounts may make theirs up.
_TRUE_INODES = {0x6969, 0x01021994, 0x2FC12FC1, 0xF2F52010, 0xC36400, 0xBD00BD0, 0x47504653}
_NO_LINK = {errno.EPERM, errno.EMLINK, errno.EXDEV, errno.ENOTSUP, errno.ENOSYS, errno.EACCES}
_SYNC_FILE_RANGE_WRITE = 2


class Access(NamedTuple):
    """The modes of what is made in a store, and its owner and group unless they are ours."""

    directory_mode: int = 0o755
    file_mode: int = 0o444
    owner: tuple[int, int] | None = None

    @classmethod
    def below(cls, directory: str) -> "Access":
        """Return the modes and the owner for what is created below `directory`.

        A directory that a group may write passes that on, so that several users can deposit.
        """
        status = os.stat(directory)
        # Under fs.protected_hardlinks, only one who may write another's file may link to it.
        file_mode = 0o464 if status.st_mode & 0o2020 == 0o2020 else 0o444
        is_root_for_another = os.geteuid() == 0 and status.st_uid != 0
        owner = (status.st_uid, status.st_gid) if is_root_for_another else None
        return cls(0o755 | status.st_mode & 0o2020, file_mode, owner)

    def grant(self, target: str | int, mode: int) -> None:
        """Set the mode of a path or descriptor, whatever the umask.

        What root creates is given to the store's owner, who must be able to use it.
        """
        if self.owner:
            os.chown(target, *self.owner)
        os.chmod(target, mode)


PLAIN = Access()


@cache
def _linux() -> Any:
    """Return the C library if its syncfs reports write errors (Linux 5.8 and later), else None."""
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < (5, 8):
        return None
    import ctypes

    library = ctypes.CDLL(None, use_errno=True)
    offset = ctypes.c_int64
    library.sync_file_range.argtypes = [ctypes.c_int, offset, offset, ctypes.c_uint]
    return library


def read_file(path: str) -> bytes:
    """Return all of a small file. A FIFO in its place does not block."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        parts = []
        while part := os.read(descriptor, 2**16):
            parts.append(part)
        return b"".join(parts)
    finally:
        os.close(descriptor)


def refresh(directory: str) -> bool:
    """Have an NFS client forget which names it saw there, as opening does. False if it cannot."""
    try:
        os.close(os.open(directory, os.O_RDONLY | os.O_DIRECTORY))
    except OSError:
        return False
    return True


def exists(path: str) -> bool:
    """Whether anything is at `path`, even a broken symbolic link.

    Unlike `os.path.exists`, it raises if it cannot tell.
    """
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def create(path: str, access: Access) -> int:
    """Open a new file that all can read and its owner cannot write."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, access.file_mode)
    try:
        access.grant(descriptor, access.file_mode)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def write_all(descriptor: int, data: bytes) -> None:
    """Write all of `data`, going on after a short write."""
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def start_writeback(descriptor: int, start: int, length: int) -> None:
    """Start writing a range to disk, so that a later sync is quick. It is not yet durable."""
    if library := _linux():
        library.sync_file_range(descriptor, start, length, _SYNC_FILE_RANGE_WRITE)


def sync_open_file(descriptor: int) -> None:
    """Make an open file's contents survive a power cut."""
    os.fsync(descriptor)


def make_directory(path: str, access: Access) -> None:
    """Create one directory, with the mode and owner that `access` gives."""
    os.mkdir(path, access.directory_mode)
    access.grant(path, access.directory_mode)


def make_directories(path: str, access: Access) -> None:
    """Make `path` and what it lacks of its parents. Others may be doing the same."""
    try:
        make_directory(path, access)
    except FileExistsError:
        pass
    except FileNotFoundError:
        make_directories(os.path.dirname(path), access)
        with suppress(FileExistsError):
            make_directory(path, access)


def link_or_copy(source: str, target: str, access: Access = PLAIN) -> bool:
    """Give `source` a second name. False means that it had to be copied, and needs a sync."""
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in _NO_LINK:
            raise
        import shutil

        shutil.copyfile(source, target)
        access.grant(target, access.file_mode)
        return False
    return True


@contextmanager
def watching(directory: str) -> Iterator[int | None]:
    """Yield a descriptor with which `sync` can sync the whole filesystem at once, or None.

    Enter it before writing.

    syncfs reports the write errors since its descriptor was opened, so one opened afterwards
    could miss ours. It is not passed on by FUSE, so only known filesystems get it.
    """
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        yield descriptor if _syncs_whole(descriptor) else None
    finally:
        os.close(descriptor)


def _syncs_whole(descriptor: int) -> bool:
    return bool(_linux()) and _filesystem_type(descriptor) in _EXT4_XFS_BTRFS


def keeps_inodes(directory: str) -> bool:
    """Whether two names there that show one inode number are sure to be one file."""
    try:
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        return False
    try:
        return _filesystem_type(descriptor) in {*_EXT4_XFS_BTRFS, *_TRUE_INODES}
    finally:
        os.close(descriptor)


def _filesystem_type(descriptor: int) -> int | None:
    if sys.platform != "linux":
        return None
    import ctypes

    status = (ctypes.c_ulong * 32)()
    return None if (_linux() or ctypes.CDLL(None)).fstatfs(descriptor, status) else int(status[0])


def lacks_journal(directory: str) -> bool:
    """Whether this is ext4 without one, where a directory that has been synced is not yet safe.

    A deletion reaches the disk late, and fsck then lets what was deleted claim the blocks and
    inodes that have since been reused. Only a sync of the whole filesystem writes deletions.
    """
    try:
        number = os.stat(directory).st_dev
        device = os.readlink(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}")
        return b"none" in read_file(f"/sys/fs/ext4/{os.path.basename(device)}/journal_task")
    except OSError:
        return False


def _little_is_unwritten() -> bool:
    """Whether a sync of the filesystem would not keep us waiting for other people's files."""
    try:
        kibibytes = re.findall(rb"(?:Dirty|Writeback): +(\d+)", read_file("/proc/meminfo"))
    except OSError:
        return False
    return bool(kibibytes) and sum(map(int, kibibytes)) < 2048


def sync(paths: Collection[str], watch: int | None = None, whole: bool = False) -> None:
    """Make these files and directories, all on one filesystem, survive a power cut.

    Given a `watch` from `watching`, the whole filesystem is synced instead where that is
    cheaper, or where `whole` asks for it.
    """
    count = len(paths)
    is_cheaper = count > _MANY or (count > _SEVERAL and not whole and _little_is_unwritten())
    if watch is not None and (whole or is_cheaper):
        sync_filesystem(watch)
        return
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_filesystem(descriptor: int) -> None:
    """Sync the whole filesystem, by a descriptor that `watching` gave."""
    import ctypes

    if _linux().syncfs(descriptor):
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    # Without a journal, ext4 writes its last blocks after it has flushed the drive's cache.
    os.fsync(descriptor)


def rename(source: str, target: str) -> None:
    """Rename atomically. It is durable only once `ends_of(source, target)` are synced."""
    os.rename(source, target)


def rename_sync_paths(source: str, target: str) -> set[str]:
    """Return the directories to sync after a directory was renamed.

    Without a journal, fsck keeps whichever name it finds first, and believes the directory's `..`.
    """
    return {os.path.dirname(source), os.path.dirname(target), target}


def publish(staged: str, target: str) -> None:
    """Make the file `staged` appear at `target`, whole or not at all, and survive a power cut."""
    sync([staged])
    rename(staged, target)
    sync({os.path.dirname(staged) or ".", os.path.dirname(target) or "."})


def remove(path: str) -> None:
    """Remove a file or a tree, if it is there."""
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except (IsADirectoryError, PermissionError):
        if not os.path.isdir(path):
            raise
        import shutil

        shutil.rmtree(path)


def walk(directory: str, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield every entry below `directory` with its relative path, parents first.

    Symbolic links are not followed.
    """
    with os.scandir(directory) as scan:
        entries = list(scan)
    for entry in entries:
        yield prefix + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from walk(entry.path, f"{prefix}{entry.name}/")
