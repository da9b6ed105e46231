"""The replicas that a store has been sent to. Each is a small file, so no index is needed."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.fs.digests import sha256_of
from filestore.store.root import Root
from filestore.store.staging import staging_in

if TYPE_CHECKING:
    from filestore.index.database import Index


def _folder(root: Root) -> str:
    return f"{root.private}/replicas"


def _path(root: Root, name: str) -> str:
    return f"{_folder(root)}/{sha256_of(os.fsencode(name))}"


def names(root: Root) -> list[str]:
    """Return the names of the registered replicas, sorted."""
    with storage_errors("list the store's replicas"):
        root.refresh()
        files = os.listdir(_folder(root)) if disk.exists(_folder(root)) else []
        return sorted(os.fsdecode(disk.read_file(f"{_folder(root)}/{file}")) for file in files)


def known(root: Root, index: "Index") -> list[str]:
    """Return the registered replicas, and those that the first release left only in the index."""
    return sorted({*names(root), *index.replicas()})


def writing_to(root: Root, name: str) -> AbstractContextManager[bool]:
    """Return the shared lock that all hold while they send to a replica.

    It keeps their uploads from being taken for abandoned.
    """
    return root.lock_shared(f"writing to {name}")


@contextmanager
def alone_with(root: Root, name: str) -> Iterator[bool]:
    """Yields whether no one else writes to the replica, and then keeps it so."""
    with ExitStack() as stack:
        is_alone = False
        with suppress(OSError):  # one who may only read the store cannot tell
            is_alone = stack.enter_context(root.lock(f"writing to {name}", wait=False))
        yield is_alone


def enter(root: Root, name: str) -> None:
    """Register a replica durably, unless it is registered already."""
    with storage_errors(f"record that {name} is a replica"):
        if not disk.exists(_path(root, name)):
            with staging_in(root) as staging:
                root.make_directories(_folder(root))
                staging.publish_file(_path(root, name), os.fsencode(name))
                disk.sync([root.private])


def forget(root: Root, index: "Index", name: str) -> None:
    """Unregister a replica, and drop it from the index. Its contents are not touched."""
    index.forget_place(name)
    with storage_errors(f"forget {name}"):
        disk.remove(_path(root, name))
