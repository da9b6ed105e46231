"""Dirty marks: the objects whose bags may be behind Fedora, and the writes that made them so.

A mark is a file of JSON lines in `.filestore/dirty/`, named like the object's own directory. A
writer adds a line before it calls Fedora, and another when Fedora has accepted. The reconciler
reads them to tell what we did from what a restore did, and then removes the file.
"""

import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from filestore.errors import storage_errors
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.reconcile import legacy_marks
from filestore.store.address import address_of_name
from filestore.store.root import Root

#: The kinds of write. A restore may take a resource, and all inside it, back in time.
CHANGE, UPLOAD, DELETE, RESTORE = "change", "upload", "delete", "restore"
#: Two kinds that change nothing by themselves: a relink has begun; a transaction has ended.
RELINK, TRANSACTION_END = "relink", "transaction-end"
# Fedora drops a transaction that was idle for three minutes.
_TRANSACTION_SECONDS = 600


@dataclass(frozen=True)
class Write:
    """One line of a mark: a call to Fedora that is about to be made, or that it has accepted."""

    kind: str
    #: The key of the path that is written.
    key: str
    is_accepted: bool = False
    author: str | None = None
    transaction: str | None = None
    #: For an upload: the version that the object was at before it.
    after_version: int = 0
    #: For an accepted write: Fedora's Last-Modified, in seconds since 1970.
    modified: int | None = None
    time: float = field(default_factory=time.time)

    def covers(self, path: FedoraPath) -> bool:
        """Whether `path` is the resource that is written, or lies inside it."""
        return path.key == self.key or path.key.startswith(f"{self.key}/")


@dataclass(frozen=True)
class Mark:
    """An object's mark, as it was read. That of a clean object has no owner, and is false."""

    owner: FedoraPath | None = None
    writes: Sequence[Write] = ()
    #: The file's inode and size, by which `clear` tells that nothing was added since.
    fingerprint: tuple[int, int] | None = None

    def __bool__(self) -> bool:
        return self.owner is not None

    @property
    def has_changes(self) -> bool:
        """Whether an application wrote, so that the bag's RDF may be behind."""
        return any(write.kind != RELINK for write in self.writes)

    @property
    def author(self) -> str | None:
        """The last user who is known to have written."""
        return next((write.author for write in reversed(self.writes) if write.author), None)

    @property
    def age(self) -> float:
        """The seconds since the first write."""
        return time.time() - self.writes[0].time if self.writes else 0.0

    @property
    def open_transactions(self) -> set[str]:
        """The transactions that have written to the object, and may still commit."""
        ended = {write.transaction for write in self.writes if write.kind == TRANSACTION_END}
        recent = (write for write in self.writes if time.time() - write.time < _TRANSACTION_SECONDS)
        return {write.transaction for write in recent if write.transaction} - ended

    def saw(self, kind: str, path: FedoraPath) -> bool:
        """Whether a write of this kind was sent to `path`, or to a container around it."""
        return any(write.kind == kind and write.covers(path) for write in self.writes)

    def unfinished_upload(self, binary: FedoraPath) -> Write | None:
        """Return the first upload to a binary since the last one that Fedora accepted."""
        first = None
        for write in self.writes:
            if write.kind == UPLOAD and write.key == binary.key:
                first = None if write.is_accepted else first or write
        return first


@dataclass(frozen=True)
class Backlog:
    """How many objects are dirty, and for how long the oldest has been."""

    count: int
    oldest_seconds: float


def _folder(root: Root) -> str:
    return f"{root.private}/dirty"


def _path(root: Root, address: str) -> str:
    return f"{_folder(root)}/{address.rpartition('/')[2]}"


def add(root: Root, address: str, owner: FedoraPath, write: Write, *, durably: bool = True) -> None:
    """Mark an object dirty, and add a write to its mark.

    The mark itself survives a power cut, and so does every line but that of a plain change.
    """
    path = _path(root, address)
    # A line feed first, so that a line that a power cut tore does not spoil this one.
    line = b"\n" + json.dumps({"owner": str(owner), **asdict(write)}).encode()
    with storage_errors("mark an object as changed"), root.lock(f"dirty/{address}"):
        disk.refresh(_folder(root))
        is_new = not disk.exists(path)
        if is_new:
            if not disk.exists(_folder(root)):
                root.make_directories(_folder(root))
                disk.sync([root.private])
            root.create_shared_file(path)
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND)
        try:
            disk.write_all(descriptor, line)
        finally:
            os.close(descriptor)
        if durably and (is_new or write.kind != CHANGE):
            disk.sync([path, _folder(root)] if is_new else [path])


def read(root: Root, address: str) -> Mark:
    """Return an object's mark, with whatever release 1.1 left for it."""
    with storage_errors("read which objects have changed"):
        mark = _read_file(_path(root, address))
        owner, writes = mark.owner, list(mark.writes)
        for old in legacy_marks.of_object(root, address):
            # Release 1.1 did not say what the write was, so Fedora is believed whatever it has.
            kind = RELINK if old.is_relink else RESTORE
            owner = owner or old.owner
            writes.append(Write(kind, old.owner.key, transaction=old.transaction, time=old.time))
    return Mark(owner, sorted(writes, key=lambda write: write.time), mark.fingerprint)


def _read_file(path: str) -> Mark:
    try:
        inode, data = os.stat(path).st_ino, disk.read_file(path)
    except FileNotFoundError:
        return Mark()
    owner, writes = None, []
    for line in data.splitlines():
        with suppress(ValueError, TypeError, KeyError, AttributeError):  # torn by a power cut
            fields = json.loads(line)
            owner = FedoraPath.listed(fields.pop("owner"))
            writes.append(Write(**fields))
    return Mark(owner, writes, (inode, len(data)))


def clear(root: Root, address: str, mark: Mark) -> None:
    """Remove a mark, unless a write was added since it was read or a transaction is open."""
    if mark.open_transactions or not (mark or mark.fingerprint):
        return
    with storage_errors("mark an object as reconciled"), root.lock(f"dirty/{address}"):
        if _read_file(_path(root, address)).fingerprint == mark.fingerprint:
            disk.remove(_path(root, address))
            legacy_marks.remove(root, address)


def dirty(root: Root) -> Iterator[tuple[str, Mark]]:
    """Yield each dirty object's address, and its mark."""
    with storage_errors("list the objects that have changed"):
        old = legacy_marks.addresses(root)
        with suppress(FileNotFoundError), os.scandir(_folder(root)) as entries:
            for entry in entries:
                address = address_of_name(entry.name)
                if address not in old and (mark := read(root, address)):
                    yield address, mark
        for address in old:
            if mark := read(root, address):
                yield address, mark


def backlog(root: Root) -> Backlog:
    """Count the objects whose bags are behind Fedora.

    Those that only wait for a relink, or for a transaction to end, are not behind yet.
    """
    count, oldest = 0, 0.0
    for _, mark in dirty(root):
        if mark.has_changes and not mark.open_transactions:
            count, oldest = count + 1, max(oldest, mark.age)
    return Backlog(count, oldest)
