"""Evidence that lies beside the bags: JSON lines, in files that only ever grow.

Runs share a file until it is full, so a record costs no inode.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.store import sidecars
from filestore.store.root import Root

FOLDER = ".filestore-records"
FIXITY, FORMATS = "fixity", "formats"
_FULL = 4 * 2**20
Record = dict[str, Any]
#: What using a record may raise if it is JSON, but not of the shape that it should have.
MALFORMED = (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError)


def append(root: Root, kind: str, records: Sequence[Mapping[str, object]]) -> None:
    """Add these records, so that they survive a power cut."""
    root.open_for_writing()
    data = "".join(f"{json.dumps(record, separators=(',', ':'))}\n" for record in records).encode()
    with storage_errors(f"write to {root.path}/{FOLDER}"), root.lock(f"records/{kind}"):
        descriptor = _open_file_in_use(root, kind) or _start_file(root, kind)
        try:
            size = os.fstat(descriptor).st_size
            was_cut_off = size and os.pread(descriptor, 1, size - 1) != b"\n"
            disk.write_all(descriptor, b"\n" + data if was_cut_off else data)
            disk.sync_open_file(descriptor)
        finally:
            os.close(descriptor)


def _pointer(root: Root, kind: str) -> str:
    """Return the path of the symbolic link that names the file being appended to."""
    # A restore does not bring this back, so a restored store never extends a file of which some
    # replica may hold more.
    return f"{root.private}/records-{kind}"


def _open_file_in_use(root: Root, kind: str) -> int | None:
    with suppress(FileNotFoundError, PermissionError):
        path = f"{root.path}/{FOLDER}/{kind}/{os.readlink(_pointer(root, kind))}"
        if os.path.getsize(path) < _FULL:
            return os.open(path, os.O_RDWR | os.O_APPEND)
    return None


def _start_file(root: Root, kind: str) -> int:
    folder, name = f"{root.path}/{FOLDER}/{kind}", f"{sidecars.stamp()}.jsonl"
    root.make_directories(folder)
    root.create_shared_file(f"{folder}/{name}")
    disk.sync([folder, os.path.dirname(folder), root.path])
    disk.remove(_pointer(root, kind))
    os.symlink(name, _pointer(root, kind))
    return os.open(f"{folder}/{name}", os.O_RDWR | os.O_APPEND)


def sizes(root: Root, kind: str) -> dict[str, int]:
    """Return each file's size by its name, oldest first."""
    folder = f"{root.path}/{FOLDER}/{kind}"
    with storage_errors(f"list {folder}"):
        try:
            names = sorted(name for name in os.listdir(folder) if name.endswith(".jsonl"))
        except FileNotFoundError:
            return {}
        return {name: os.path.getsize(f"{folder}/{name}") for name in names}


def read(root: Root, kind: str, name: str, start: int) -> Iterator[tuple[Record | None, int]]:
    """Yield the record on each whole line from `start` on, and the offset where it ends.

    A line that holds no record yields None.
    """
    path = f"{root.path}/{FOLDER}/{kind}/{name}"
    with storage_errors(f"read {path}"), open(path, "rb") as file:
        file.seek(start)
        for line in file:
            if not line.endswith(b"\n"):
                return  # its writer is not done, or was cut off
            start += len(line)
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            yield (record if isinstance(record, dict) else None), start
