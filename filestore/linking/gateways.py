"""What a gateway leaves in the store for other gateways, and for a migration."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress

from filestore.digests import sha256_of
from filestore.fedora.paths import FedoraPath
from filestore.store import disk
from filestore.store.objects import StoredObject
from filestore.store.root import Root

# Fedora drops a transaction that was idle for three minutes.
_TRANSACTION_SECONDS = 600


def note_serving(root: Root) -> None:
    root.make_directories(f"{root.private}/gateway")


def has_served(root: Root) -> bool:
    return os.path.isdir(f"{root.private}/gateway")


def _name(text: str) -> str:
    return sha256_of(text.encode(errors="replace"))[:32]


def _mark(root: Root, path: str, owner: FedoraPath) -> None:
    root.make_directories(os.path.dirname(path))
    root.create_shared_file(path)
    with open(path, "r+", encoding="utf-8") as mark:
        mark.write(str(owner))


def _marks(folder: str, start: str = "", end: str = "") -> Iterator[str]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        yield from (e.path for e in entries if e.name.startswith(start) and e.name.endswith(end))


def _owner_in(mark: str) -> FedoraPath | None:
    """None if someone has just taken the mark away, or is still writing it."""
    try:
        owner = disk.read_file(mark).decode(errors="replace")
    except FileNotFoundError:
        return None
    return FedoraPath.listed(owner) if owner.startswith("/") else None


def _unsettled_mark(root: Root, stored: StoredObject) -> str:
    return f"{root.private}/gateway/unsettled/{_name(stored.address)}"


def is_unsettled(root: Root, stored: StoredObject) -> bool:
    return os.path.exists(_unsettled_mark(root, stored))


def mark_unsettled(root: Root, stored: StoredObject, owner: FedoraPath) -> None:
    """Before a write that both Fedora and the store must get."""
    _mark(root, _unsettled_mark(root, stored), owner)


def mark_settled(root: Root, stored: StoredObject) -> None:
    disk.remove(_unsettled_mark(root, stored))


def unsettled(root: Root) -> Iterator[FedoraPath]:
    """The objects, by their paths in Fedora, whose last write may have reached only one side."""
    return filter(None, map(_owner_in, _marks(f"{root.private}/gateway/unsettled")))


def note_transaction(root: Root, stored: StoredObject, owner: FedoraPath, name: str) -> None:
    """The store follows a transaction when it ends, and no migration touches it meanwhile."""
    _mark(root, f"{root.private}/gateway/transactions/{_name(stored.address)}.{_name(name)}", owner)


def in_transaction(root: Root, stored: StoredObject) -> bool:
    for mark in _marks(f"{root.private}/gateway/transactions", start=_name(stored.address)):
        with suppress(FileNotFoundError):
            if time.time() - os.stat(mark).st_mtime < _TRANSACTION_SECONDS:
                return True
    return False


def written_in(root: Root, name: str) -> list[FedoraPath]:
    marks = _marks(f"{root.private}/gateway/transactions", end=_name(name))
    return list(filter(None, map(_owner_in, marks)))


def forget_transaction(root: Root, name: str) -> None:
    """And those that their applications abandoned."""
    for mark in _marks(f"{root.private}/gateway/transactions"):
        with suppress(FileNotFoundError):
            if mark.endswith(_name(name)) or time.time() - os.stat(mark).st_mtime > 86400:
                disk.remove(mark)


def note_rebuilt(root: Root, base: FedoraPath, old_key: str) -> None:
    """A container that was rebuilt under another name may read the old one's objects."""
    mark = f"{root.private}/rebuilt/{_name(base.key)}"
    disk.remove(mark)
    if old_key != base.key:
        _mark(root, mark, base.root / old_key)


def rebuilt_from(root: Root, base: FedoraPath) -> FedoraPath | None:
    old = _owner_in(f"{root.private}/rebuilt/{_name(base.key)}")
    return old and base.root / old.key
