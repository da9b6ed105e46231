"""Survey: every state that Fedora holds of an object's binaries. It only reads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from filestore.bag.names import ORIGINAL
from filestore.errors import GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource, State
from filestore.reconcile.links import FileRef

#: The snapshot that stands in while the only other one is made again. Sufia hides `auto`.
PLACEHOLDER = "auto-filestore-placeholder"


@dataclass(frozen=True)
class Binary:
    """A binary's states. `matching` fills in the fields from `role` on."""

    path: FedoraPath
    snapshots: Sequence[State]
    current: State
    etag: str | None = None
    #: When an empty current state was PUT, in nanoseconds, if that may be a lost link.
    written: int | None = None
    role: str = ORIGINAL
    #: Where the store has each state, by label; the current one under None.
    links: Mapping[str | None, FileRef] = field(default_factory=dict)
    #: The states whose bytes the store has yet to copy, oldest first.
    lacking: Sequence[State] = ()
    #: Each change that the store has to this binary's file, oldest first.
    changes: Sequence[FileRef] = ()
    #: The states that have lost their links, by label, each with the type that took its place.
    lost: Mapping[str | None, str | None] = field(default_factory=dict)
    #: Whether the current state may have lost its link too, though nothing proves it.
    is_suspect: bool = False

    @property
    def states(self) -> list[State]:
        """The user's snapshots, oldest first, and then the current state."""
        return [state for state in self.snapshots if state.label != PLACEHOLDER] + [self.current]

    @property
    def foreign(self) -> list[State]:
        """The states that link to something other than a file of this object."""
        return [
            state for state in self.states if state.external_url and state.label not in self.links
        ]

    @property
    def has_placeholder(self) -> bool:
        """Whether an unfinished relink has left its placeholder snapshot."""
        return any(state.label == PLACEHOLDER for state in self.snapshots)


@dataclass(frozen=True)
class Ghost(Resource):
    """A FileSet that Fedora 6 has only as a step in the paths of its binaries.

    Valkyrie leaves those. Nothing lists their children, short of the whole repository.
    """

    binaries: tuple[Resource, ...] = ()


def find_owner(fedora: Fedora, owner: FedoraPath, known: Iterable[FedoraPath] = ()) -> Resource:
    """Look an owner up, or make a Ghost of it if one of its `known` binaries is there.

    Raises NotFoundError if neither is.
    """
    try:
        return fedora.look(owner)
    except GoneError:
        raise
    except NotFoundError:
        paths = {path for path in (*known, owner / ORIGINAL) if path.is_inside(owner)}
        candidates = (
            path for path in sorted(paths) if layout.owner_of(path) == owner and not path.service
        )
        binaries = tuple(
            resource
            for resource in map(fedora.find_at, candidates)
            if resource and resource.is_binary
        )
        if not binaries:
            raise
    return Ghost(owner, is_binary=False, etag=None, redirect=None, binaries=binaries)


def contents_of(fedora: Fedora, owner: Resource) -> tuple[list[Resource], list[FedoraPath]]:
    """Return the binaries that belong to `owner`, and the paths inside it that do not."""
    if isinstance(owner, Ghost):
        reread = (fedora.find_at(binary.path) for binary in owner.binaries)  # for their ETags now
        return [resource for resource in reread if resource], []
    return fedora.contents(owner)


def survey(
    fedora: Fedora, owner: Resource, earlier: Iterable[Binary] = ()
) -> tuple[list[Binary], list[FedoraPath]]:
    """Return every state of the owner's binaries, and the paths inside it that are not its own.

    Each ETag is read before its states, so a write during the survey makes the relink fail.
    A snapshot that an `earlier` survey saw is not read again.
    """
    resources, others = contents_of(fedora, owner)
    # A memento is dated in whole seconds, and another of that second may have taken its place.
    seen = {
        (state.path, state.date): state
        for binary in earlier
        for state in binary.snapshots
        if not state.is_permanent
    }
    binaries = []
    for resource in resources:
        path = resource.path
        snapshots = [
            seen.get((snapshot.path, snapshot.date)) or fedora.describe(path, snapshot)
            for snapshot in fedora.snapshots(path)
        ]
        current = fedora.describe(path)
        is_empty = current.size == 0 and not current.external_url
        written = fedora.written_at(path) if is_empty else None
        binaries.append(Binary(path, snapshots, current, resource.etag, written))
    return binaries, others
