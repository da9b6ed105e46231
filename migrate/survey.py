"""Survey: what a live Fedora holds. It only reads."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import BinaryIO, NamedTuple
from urllib.parse import quote, urlsplit

from filestore.errors import FilestoreError, GoneError, InputError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.server import Fedora, Resource, State
from migrate.model import Outcome
from migrate.timeline import Binary


class Target(NamedTuple):
    """Something to visit: a path in Fedora, or an id or URL that a user gave."""

    name: str
    is_path: bool = True
    #: Whether objects nested inside it still have to be found.
    has_nested: bool = True
    #: A container that is no object, and matters only for its snapshots.
    is_plain_container: bool = False

    @property
    def id(self) -> str:
        return layout.id_of(self.name) if self.is_path else self.name


def walk(fedora: Fedora, container: str) -> Iterator[Target | Outcome]:
    """The objects below a container. A FileSet is left for a worker to open."""
    yield Target(container, is_plain_container=True)
    owners = set()
    # Fedora may think for minutes before it lists millions of children.
    for path in fedora.children(container, patience=20 if container == fedora.base else 1):
        for found in visit(fedora, path):
            if (
                isinstance(found, Target)
                and not found.has_nested
                and not found.name.startswith(f"{container}/")
            ):
                if found.name in owners:
                    continue
                owners.add(found.name)
            yield found


def visit(fedora: Fedora, path: str) -> Iterator[Target | Outcome]:
    if layout.pairtree_id(path):
        yield Target(path)
        return
    try:
        if fedora.look(path).is_binary:
            yield Target(layout.owner_of(path), has_nested=False)
        else:
            yield from walk(fedora, path)
    except FilestoreError as error:
        if error.code in ("unreachable", "credentials"):
            raise
        yield Outcome(layout.id_of(path), step="walk").fail(error)


def resolve(fedora: Fedora, target: Target) -> Resource:
    """The FileSet, or lone binary, that a target means."""
    name = target.name
    if target.is_path:
        resource = fedora.look(name)
    elif name.lower().startswith(("http://", "https://")):
        # Only the path is taken: credentials never go to a host that a list names.
        below = layout.split_at_root(urlsplit(name).path)[1].partition("/fcr:")[0].rstrip("/")
        path = f"{layout.split_at_root(fedora.base)[0]}/{below}"
        if not path.startswith(f"{fedora.base}/") or ".." in path.split("/"):
            raise InputError(f"{name} is not inside FEDORA_URL. Check both.")
        resource = fedora.look(path)
    else:
        resource = _by_id(fedora, name)
    owner = layout.owner_of(resource.path) if resource.is_binary else resource.path
    return resource if owner == resource.path else fedora.look(owner)


def _by_id(fedora: Fedora, name: str) -> Resource:
    try:
        return fedora.find(name)
    except NotFoundError as error:
        if isinstance(error, GoneError) or {"", ".", ".."} & set(name.split("/")):
            raise
        try:
            return fedora.look(f"{fedora.base}/{quote(name, safe='/:')}")
        except NotFoundError as other:
            raise other if isinstance(other, GoneError) else error from None


def survey(fedora: Fedora, owner: Resource) -> tuple[list[Binary], list[str]]:
    """Every state of the owner's binaries, and the paths inside it that are not its own.

    Each ETag is read before its states, so a write during the survey makes the relink fail.
    """
    resources, others = fedora.contents(owner)
    binaries = []
    for resource in resources:
        path = resource.path
        snapshots = [fedora.describe(path, snapshot) for snapshot in fedora.snapshots(path)]
        binaries.append(Binary(path, snapshots, fedora.describe(path), resource.etag))
    return binaries, others


def open_state(
    fedora: Fedora, binary_directory: str | None, state: State
) -> AbstractContextManager[BinaryIO]:
    """From Fedora's own directory where the bytes are there, or else over HTTP."""
    if binary_directory and (sha1 := state.digests.get("sha1")):
        path = f"{binary_directory}/{sha1[:2]}/{sha1[2:4]}/{sha1[4:6]}/{sha1}"
        if os.access(path, os.R_OK):
            return open(path, "rb", buffering=0)
    return fedora.download(state)
