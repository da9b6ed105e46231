"""Reading the three kinds of marker that releases 1.0 and 1.1 left, so that their work is finished.

Each is a file that holds an object's path in Fedora, and is named by a hash of its address.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from filestore.errors import InputError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.reconcile.flags import short_hash
from filestore.store.address import address_of
from filestore.store.root import Root

_RELINKS, _TRANSACTIONS = "relinking", "gateway/transactions"
_FOLDERS = (_RELINKS, "gateway/unsettled", _TRANSACTIONS)


@dataclass(frozen=True)
class LegacyMark:
    """One marker. Of a transaction, only a hash of the name is known."""

    file: str
    owner: FedoraPath
    time: float
    is_relink: bool
    transaction: str | None


def _markers(root: Root, start: str = "") -> Iterator[LegacyMark]:
    for folder in _FOLDERS:
        with suppress(FileNotFoundError):
            for name in os.listdir(f"{root.private}/{folder}"):
                if name.startswith(start) and (marker := _read(root, folder, name)):
                    yield marker


def _read(root: Root, folder: str, name: str) -> LegacyMark | None:
    file = f"{root.private}/{folder}/{name}"
    with suppress(FileNotFoundError):
        owner = disk.read_file(file).decode(errors="replace")
        if owner.startswith("/"):
            transaction = name.partition(".")[2] if folder == _TRANSACTIONS else None
            modified = os.stat(file).st_mtime
            is_relink = folder == _RELINKS
            return LegacyMark(file, FedoraPath.listed(owner), modified, is_relink, transaction)
    return None


def of_object(root: Root, address: str) -> list[LegacyMark]:
    """Return one object's markers."""
    return list(_markers(root, short_hash(address)))


def addresses(root: Root) -> set[str]:
    """Return the objects that have a marker."""
    marked = set()
    for marker in _markers(root):
        with suppress(InputError):
            marked.add(address_of(layout.id_of(marker.owner)))
    return marked


def remove(root: Root, address: str) -> None:
    """Remove one object's markers."""
    for marker in of_object(root, address):
        disk.remove(marker.file)
