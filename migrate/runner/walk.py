"""Finding the objects of a live Fedora: all of them, or the one that a user means."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum, auto
from itertools import chain
from typing import NamedTuple

from filestore import codes
from filestore.errors import FilestoreError, GoneError, InputError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource
from filestore.reconcile.relinking.survey import find_owner
from migrate.results.outcomes import Outcome


class Kind(Enum):
    """How a target was come by, which decides what a procedure does with it."""

    ANY = auto()
    #: The walk itself goes on to whatever else lies inside it.
    OWNER_OF_A_BINARY = auto()
    #: A container that is no object, and matters only for its snapshots.
    PLAIN_CONTAINER = auto()
    ONLY_IN_STORE = auto()
    #: An object with a dirty mark, which Fedora may not have.
    DIRTY = auto()


class Target(NamedTuple):
    """Something to visit: a path in Fedora, or an id or URL that a user gave."""

    name: FedoraPath | str
    kind: Kind = Kind.ANY
    #: The binary by which the walk came to this owner.
    binary: FedoraPath | None = None

    @property
    def id(self) -> str:
        """The id under which the target is reported."""
        return self.name if isinstance(self.name, str) else layout.id_of(self.name)


def walk(
    fedora: Fedora, container: FedoraPath, children: Iterable[FedoraPath]
) -> Iterator[Target | Outcome]:
    """Yield the objects below a container. A FileSet is left for a worker to open."""
    yield Target(container, Kind.PLAIN_CONTAINER)
    is_an_object = False
    for path in children:
        for target in visit(fedora, path):
            if isinstance(target, Target) and target.name == container:
                if is_an_object:
                    continue  # each of its binaries leads to it
                is_an_object = True
            yield target


def visit(fedora: Fedora, path: FedoraPath) -> Iterator[Target | Outcome]:
    """Yield the targets at and below one path, or an Outcome if it cannot be read."""
    if layout.pairtree_id(path):
        yield Target(path)
        return
    try:
        fedora.require_addressable(path)
        if fedora.look(path).is_binary:
            yield Target(layout.owner_of(path), Kind.OWNER_OF_A_BINARY, path)
        else:
            yield from walk(fedora, path, fedora.children(path, patience=20))
    except GoneError:
        return  # it was deleted after it had been listed
    except FilestoreError as error:
        if error.code == "unreachable" or codes.ends_a_run(error.code) or fedora.http.has_given_up:
            raise
        yield Outcome(layout.id_of(path), step="walk").fail(error)


def resolve(fedora: Fedora, target: Target, known: Iterable[FedoraPath] = ()) -> Resource:
    """Return the FileSet, or lone binary, that a target means. `known` are its stored binaries."""
    name = target.name
    if isinstance(name, FedoraPath):
        fedora.require_addressable(name)
        resource = find_owner(fedora, name, chain(known, filter(None, [target.binary])))
    elif name.lower().startswith(("http://", "https://")):
        # Only the path is taken: credentials never go to a host that a list names.
        path = fedora.base.root / FedoraPath.listed(name).resource.key
        if not path.is_inside(fedora.base):
            raise InputError(f"{name} is not inside FEDORA_URL. Check both.")
        resource = fedora.look(fedora.requested(str(path)))
    else:
        resource = _by_id(fedora, name, known)
    owner = layout.owner_of(resource.path) if resource.is_binary else resource.path
    return (
        resource
        if owner == resource.path
        else find_owner(fedora, owner, chain([resource.path], known))
    )


def _by_id(fedora: Fedora, name: str, known: Iterable[FedoraPath]) -> Resource:
    try:
        return fedora.find(name)
    except NotFoundError as error:
        if isinstance(error, GoneError) or not (fedora.base / name).is_inside(fedora.base):
            raise
        with suppress(NotFoundError):
            return find_owner(fedora, layout.home_of(fedora.base, name), known)
        try:
            return fedora.look(fedora.requested(str(fedora.base / name)))
        except NotFoundError as other:
            raise other if isinstance(other, GoneError) else error from None
