"""One object of the store, together with the resource in Fedora that it stands for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from filestore.bag.record import File, Version
from filestore.errors import FedoraError, InputError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.reconcile import marks
from filestore.reconcile.links import came_from, fedora_lock, origin_key, origin_server
from filestore.reconcile.tenants import tenancy_of
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root


@dataclass(frozen=True)
class Halves:
    """A site's two systems: its Fedora and its store. `host` is where the store is served."""

    fedora: Fedora
    root: Root
    host: str
    #: Whether `fedora` has a client's credentials for want of our own, and so may be refused.
    is_borrowed: bool = False

    def id_of(self, owner: FedoraPath) -> str:
        """Return the id that a FileSet, work or lone binary has or would have in the store."""
        return tenancy_of(self.root.path).id_of(owner)

    def at(self, owner: FedoraPath) -> "LinkedObject | None":
        """Return the object that a FileSet, work or lone binary has or would have in the store.

        None if it can have none: it lies outside FEDORA_URL, or another container has its id.
        """
        if not owner.is_inside(self.fedora.base.root):
            return None
        try:
            stored = locate(self.root, self.id_of(owner))
        except InputError:
            return None
        return LinkedObject(self, owner, stored) if self.owns(owner, stored) else None

    @contextmanager
    def as_far_as_allowed(self) -> Iterator[None]:
        """End the block quietly if borrowed credentials are refused. Fedora judges the write."""
        try:
            yield
        except FedoraError as error:
            if not (self.is_borrowed and error.code in ("credentials", "forbidden")):
                raise

    def owns(self, owner: FedoraPath, stored: StoredObject) -> bool:
        """Whether the stored object belongs to `owner`. Two containers may hold the same id."""
        if (key := came_from(stored)) is not None:
            return key == owner.key or layout.owner_of(owner.root / key) == owner
        base = self.fedora.base
        if not (owner == base or owner.is_inside(base)):
            return False
        object_id = layout.id_of(owner)
        is_new = stored.is_purged() or not stored.newest_number()
        return is_new or owner == layout.home_of(base, object_id) or object_id == owner.key

    def of(self, stored: StoredObject) -> "LinkedObject | None":
        """Return a stored object with its place in Fedora, if it came from inside FEDORA_URL."""
        base, owner = self.fedora.base, None
        for number in range(0 if stored.is_purged() else stored.newest_number(), 0, -1):
            version = stored.bag(number).version
            from_fedora = (file for file in version.files if origin_server(file) is not None)
            if "roles" in version.source:
                owner = base.root / FedoraPath.listed(version.source["uri"]).key
            elif key := next(filter(None, map(origin_key, from_fedora)), None):
                owner = layout.owner_of(base.root / key)
            if owner:
                break
            if number == 1 and any(is_adapters(file) for file in version.files):
                owner = layout.home_of(base, stored.id)
        is_inside = owner is not None and (owner == base or owner.is_inside(base))
        return LinkedObject(self, owner, stored) if owner and is_inside else None


@dataclass(frozen=True)
class LinkedObject:
    """An object, which need not exist yet, and its `owner`: its FileSet, work or lone binary."""

    halves: Halves
    owner: FedoraPath
    stored: StoredObject

    @property
    def fedora(self) -> Fedora:
        """The client for the site's Fedora."""
        return self.halves.fedora

    @property
    def root(self) -> Root:
        """The store's root."""
        return self.halves.root

    @property
    def id(self) -> str:
        """The id that the object has, or would have, in the store."""
        return self.halves.id_of(self.owner)

    def head(self) -> Version | None:
        """Return the newest version, withdrawn or not. None if it is purged, or has none."""
        bag = None if self.stored.is_purged() else self.stored.head()
        return bag.version if bag else None

    def lock(self, *, shared: bool = False) -> AbstractContextManager[object]:
        """Lock the object against all who write it in Fedora: gateways, adapters and migrations."""
        name = fedora_lock(self.stored)
        return self.root.lock_shared(name) if shared else self.root.lock(name)

    def mark(self) -> marks.Mark:
        """Read the object's dirty mark."""
        return marks.read(self.root, self.stored.address)

    def mark_dirty(self, write: marks.Write) -> None:
        """Add a write to the object's dirty mark."""
        marks.add(self.root, self.stored.address, self.owner, write)

    def files_by_binary(self, version: Version | None) -> dict[FedoraPath, File]:
        """Return a version's files that Fedora should have, by the path of their binaries."""
        files: dict[FedoraPath, File] = {}
        if not version:
            return files
        for file in version.files:
            if origin_server(file) is not None and (key := origin_key(file)):
                path = self.owner.root / key
                if layout.owner_of(path) == self.owner:
                    files[path] = file
            elif is_adapters(file):
                files[self._binary_with_role(version, file.role or "")] = file
        return files

    def _binary_with_role(self, newest: Version, role: str) -> FedoraPath:
        """Return where the adapter deposits: the binary that last had the role, or a new one."""
        for number in range(newest.number, self.stored.deletions().through, -1):
            version = self.stored.bag(number).version
            roles: dict[str, str | None] = dict(version.source.get("roles", {}))
            roles |= {key: file.role for file in version.files if (key := origin_key(file))}
            for binary_key, binary_role in roles.items():
                if binary_role == role:
                    return self.owner.root / binary_key
        return self.owner / "files" / role


def is_adapters(file: File) -> bool:
    """Whether the adapter deposited this file for Fedora. Only then has it Fedora's digest."""
    return bool(file.role and not file.origin and file.digests.keys() & {"sha1", "sha512"})
