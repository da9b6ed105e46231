"""Writing what an object keeps beside its bags: events, its tombstone, files set aside."""

import os
import re
import stat

from filestore import times
from filestore.bag.record import json_bytes
from filestore.fs import disk
from filestore.store.objects import EVENTS, QUARANTINE, TOMBSTONE, StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging


def stamp() -> str:
    """Return a unique name that sorts by time."""
    return f"{re.sub('[-:]', '', times.now()[:19])}Z-{os.urandom(4).hex()}"


def write_note(staging: Staging, stored: StoredObject, name: str, data: bytes) -> None:
    """Write a file beside the object's bag durably, and enter that in the change log."""
    target = f"{stored.directory}/{name}"
    with staging.logging_change([stored.address]):
        staged = staging.write(staging.new_path(), data)
        staging.sync()
        staging.root.make_directories(os.path.dirname(target))
        staging.move(staged, target)
        staging.sync({os.path.dirname(target), stored.directory, *stored.parents()})


def remove_note(stored: StoredObject, name: str) -> None:
    """Remove a file from beside the object's bag, durably.

    The caller enters it in the change log, unless the note was only for its own use.
    """
    disk.remove(f"{stored.directory}/{name}")
    disk.sync([stored.directory])


def event(kind: str, **details: object) -> tuple[str, bytes]:
    """Return the name and contents of an event file for something that has just happened."""
    record = {"type": kind, "time": times.now(), **details}
    return f"{EVENTS}/{stamp()}-{kind}.json", json_bytes(record) + b"\n"


def replaced_histories(root: Root, address: str) -> str:
    """Return the folder in a replica that keeps an object's histories that a recovery replaced."""
    return f"{root.private}/set-aside/{address.rpartition('/')[2]}"


def waiting_room(root: Root, address: str = "") -> str:
    """Return where an object's directory lies while a recovery joins its two histories."""
    return f"{root.private}/joining/{address.rpartition('/')[2]}".rstrip("/")


def set_aside(root: Root, stored: StoredObject, path: str, shelf: str) -> None:
    """Keep what lies at `path` in the object's quarantine, before it is replaced or removed.

    A file stays where it is too, so that readers never find it missing.
    """
    source, target = f"{stored.directory}/{path}", f"{stored.directory}/{QUARANTINE}/{shelf}/{path}"
    root.make_directories(os.path.dirname(target))
    try:
        os.link(source, target, follow_symlinks=False)
    except OSError:
        disk.rename(source, target)
        is_folder = stat.S_ISDIR(os.lstat(target).st_mode)
        disk.sync(
            disk.rename_sync_paths(source, target) if is_folder else [os.path.dirname(source)]
        )
    steps = os.path.dirname(target).removeprefix(stored.directory).split("/")
    disk.sync([stored.directory + "/".join(steps[: end + 1]) for end in range(len(steps))])


def destroy(staging: Staging, stored: StoredObject, tombstone: bytes) -> None:
    """Remove all of an object, and leave a tombstone.

    The tombstone is written first, so that half a purge never looks like damage.
    """
    write_note(staging, stored, TOMBSTONE, tombstone)
    for name in os.listdir(stored.directory):
        if name != TOMBSTONE:
            disk.remove(f"{stored.directory}/{name}")
    staging.sync([stored.directory], deletions=True)
