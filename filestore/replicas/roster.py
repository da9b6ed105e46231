"""The replicas that a store has been sent to. Each is a small file, so no index is needed."""

import os

from filestore.digests import sha256_of
from filestore.errors import storage_errors
from filestore.store import disk
from filestore.store.root import Root
from filestore.store.staging import staging_in


def _folder(root: Root) -> str:
    return f"{root.private}/replicas"


def _path(root: Root, name: str) -> str:
    return f"{_folder(root)}/{sha256_of(os.fsencode(name))}"


def names(root: Root) -> list[str]:
    with storage_errors("list the store's replicas"):
        files = os.listdir(_folder(root)) if disk.exists(_folder(root)) else []
        return sorted(os.fsdecode(disk.read_file(f"{_folder(root)}/{each}")) for each in files)


def enter(root: Root, name: str) -> None:
    with storage_errors(f"record that {name} is a replica"):
        if not disk.exists(_path(root, name)):
            with staging_in(root) as staging:
                root.make_directories(_folder(root))
                staging.publish_file(_path(root, name), os.fsencode(name))
                disk.sync([root.private])


def forget(root: Root, name: str) -> None:
    with storage_errors(f"forget {name}"):
        disk.remove(_path(root, name))
