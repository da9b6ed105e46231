"""Survey: every state that Fedora holds of an object's binaries. It only reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource, State
from filestore.linking.links import Link
from filestore.names import ORIGINAL

#: The snapshot that stands in while the only other one is made again. Sufia hides `auto`.
PLACEHOLDER = "auto-filestore-placeholder"


@dataclass(frozen=True)
class Binary:
    """A binary's states. `matching` fills in the fields from `role` on."""

    path: FedoraPath
    snapshots: Sequence[State]
    current: State
    etag: str | None = None
    role: str = ORIGINAL
    #: Where the store has each state, by label; the current one under None.
    links: Mapping[str | None, Link] = field(default_factory=dict)
    #: The states whose bytes the store has yet to copy, oldest first.
    lacking: Sequence[State] = ()
    #: Each change that the store has to this binary's file, oldest first.
    changes: Sequence[Link] = ()

    @property
    def states(self) -> list[State]:
        """All that are the user's, oldest first."""
        return [each for each in self.snapshots if each.label != PLACEHOLDER] + [self.current]

    @property
    def foreign(self) -> list[State]:
        return [each for each in self.states if each.external_url and each.label not in self.links]

    @property
    def has_placeholder(self) -> bool:
        return any(each.label == PLACEHOLDER for each in self.snapshots)


def survey(fedora: Fedora, owner: Resource) -> tuple[list[Binary], list[FedoraPath]]:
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
