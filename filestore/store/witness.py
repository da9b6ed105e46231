"""Noticing that the store is a copy, which may be older than the store that it replaces.

Nothing inside a backup says that it is one. But no copy has the original's inodes and change
times, so we keep a note of those. A filesystem's own snapshot does keep them; then only a replica
or Fedora can tell.
"""

import os
from contextlib import suppress

from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.store import change_log
from filestore.store.root import Root
from filestore.store.staging import staging_in

_IN_DOUBT = b"in doubt\n"


def _note(root: Root) -> str:
    return f"{root.private}/witness.txt"


def _directory(root: Root) -> str:
    # A directory, since a backup made of hard links would touch a file's change time.
    return f"{root.private}/witness"


def _fingerprint(root: Root) -> bytes:
    witness = os.stat(_directory(root))
    # rsync leaves what is unchanged alone, but gives the change log a new inode.
    log_inode = os.stat(change_log.path_of(root)).st_ino
    inodes = f"{witness.st_ino} {log_inode}" if root.keeps_inodes else ""
    return f"{witness.st_ctime_ns} {inodes}\n".encode()


def may_have_gone_back(root: Root) -> bool:
    """Whether the store was restored or copied since it was last known to be the newest."""
    with storage_errors("read the store"):
        if not disk.exists(_note(root)):
            # Only a replica has a bookmark, so this one has been put in the store's place.
            return disk.exists(f"{root.private}/bookmark.json")
        with suppress(FileNotFoundError):
            return disk.read_file(_note(root)) != _fingerprint(root)
    return True


def begin_watching(root: Root) -> None:
    """Record this copy of the store as the newest, unless that is recorded or in doubt."""
    if not disk.exists(_note(root)) and not may_have_gone_back(root):
        confirm(root)


def confirm(root: Root) -> None:
    """Record that this very directory is the newest copy of the store."""
    with staging_in(root) as staging, storage_errors("write to the store"), root.lock("witness"):
        root.make_directories(_directory(root))
        root.create_shared_file(change_log.path_of(root))
        disk.sync([_directory(root), change_log.path_of(root)])
        staging.publish_file(_note(root), _fingerprint(root))


def doubt(root: Root) -> None:
    """Record that the store may be older than Fedora, or than a replica."""
    with staging_in(root) as staging, storage_errors("write to the store"):
        staging.publish_file(_note(root), _IN_DOUBT)
