"""Which id a resource has in a store that serves several containers, as Hyku's tenants are.

Tenants can use the same ids. One container, the first that the store had, keeps its plain ids.
An object of any other is `ID@CONTAINER`: the container comes last, so the pair tree stays even.
An object that the store already has keeps its id, whichever container it is in.
"""

import os
import threading
from contextlib import suppress
from functools import cache
from itertools import islice

from filestore.errors import FilestoreError, InputError, storage_errors
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.reconcile.links import came_from
from filestore.store.address import DEPTH, address_of
from filestore.store.lookup import at, locate
from filestore.store.root import Root
from filestore.store.staging import staging_in

# Among the records, which replicas and restores carry.
_FIRST_CONTAINER = ".filestore-records/first-container.txt"
_SAMPLE = 200


def is_root(base: FedoraPath) -> bool:
    """Whether FEDORA_URL is the REST root, and so stands for every container."""
    return not base.key


def holds_objects(base: FedoraPath, path: FedoraPath) -> bool:
    """Whether `path` is a container that an application keeps all its objects in."""
    return path == base or (is_root(base) and path.parent == base)


def container_of(owner: FedoraPath) -> tuple[str, str]:
    """Return the key of the container that a resource lies in, and its own id there."""
    if own_id := layout.pairtree_id(owner):
        return FedoraPath(owner.names[:-DEPTH]).key.partition("/")[0], own_id
    container, _, rest = owner.key.partition("/")
    return (container, rest) if rest else ("", owner.key)


class Tenancy:
    """The ids of one store's objects."""

    def __init__(self, root_path: str) -> None:
        self._root, self._lock = Root(root_path), threading.Lock()
        self._file = f"{root_path}/{_FIRST_CONTAINER}"
        # What a dry run supposes the first container to be, since it may not record one.
        self._supposed: str | None = None

    def first_container(self) -> str | None:
        """Return the container whose ids are plain, or None if the store serves only one."""
        try:
            return disk.read_file(self._file).decode(errors="replace").strip("\n").lstrip("/")
        except (FileNotFoundError, NotADirectoryError):
            return self._supposed

    def begin(self, base: FedoraPath, owner: FedoraPath, *, dry_run: bool = False) -> None:
        """Settle which container is the first, if `base` is the root. Call it before a write."""
        container = container_of(owner)[0]
        if not (is_root(base) and container) or os.path.exists(self._file):
            return
        with self._lock:
            if dry_run:
                self._supposed = self._supposed or self._stored_container() or container
                return
            with staging_in(self._root) as staging, self._root.lock("first container"):
                disk.refresh(os.path.dirname(self._file))
                if not disk.exists(self._file):
                    first = self._stored_container() or container
                    with storage_errors("write to the store"):
                        self._root.make_directories(os.path.dirname(self._file))
                        staging.publish_file(self._file, f"/{first}\n".encode(errors="replace"))
                        disk.sync([self._root.path])

    def _stored_container(self) -> str | None:
        """Return the container that the store's objects with plain ids have come from."""
        root = self._root
        for address in islice(() if root.is_yet_to_be_created() else root.addresses(), _SAMPLE):
            with suppress(FilestoreError):  # a damaged one says nothing, and the next will
                stored = at(root, address)
                owner = layout.owner_of(FedoraPath() / (came_from(stored) or ""))
                if stored.id == layout.id_of(owner) and (container := container_of(owner)[0]):
                    return container
        return None

    def id_of(self, owner: FedoraPath) -> str:
        """Return the id of the object that a FileSet, work or lone binary has or would have."""
        plain, first = layout.id_of(owner), self.first_container()
        container, own_id = ("", "") if first is None else container_of(owner)
        if container in ("", first):
            return plain
        qualified = f"{own_id}@{container}"
        with suppress(InputError):
            if not os.path.isdir(f"{self._root.path}/{address_of(qualified)}"):
                key = came_from(locate(self._root, plain))
                if key is not None and owner.key in (key, layout.owner_of(owner.root / key).key):
                    return plain
        return qualified

    def places_of(self, base: FedoraPath, object_id: str) -> list[FedoraPath]:
        """Return the paths in another container than `base` that an id may stand for."""
        first = self.first_container()
        own_id, _, container = object_id.rpartition("@")
        pairs = [(container, own_id), (first, object_id)] if first else []
        places = (
            place
            for name, its_id in pairs
            if name and its_id.strip()
            for place in (layout.home_of(base.root / name, its_id), base.root / name / its_id)
        )
        return [path for path in places if path.is_inside(base) and self.id_of(path) == object_id]


@cache
def tenancy_of(root_path: str) -> Tenancy:
    """Return the one Tenancy that this process has for a store."""
    return Tenancy(root_path)
