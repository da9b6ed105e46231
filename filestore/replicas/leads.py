"""Finding what a replica has and the store lacks, as it does after the store was restored."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from filestore.address import id_at
from filestore.bag import tags
from filestore.replicas.contract import Copy, Place
from filestore.replicas.purge import was_reinstated


class Kind(Enum):
    """How a replica is ahead. Each value finishes the sentence "The replica ..."."""

    VERSIONS = "has versions of it that the store lacks"
    EVENTS = "has events of it that the store lacks"
    PURGE = "knows that it was purged"
    HISTORY = "has another history of it"


@dataclass(frozen=True)
class Lead:
    """One object in which a replica is ahead of the store."""

    replica: str
    address: str
    kind: Kind
    #: The replica's newest version.
    newest: int = 0

    @property
    def id(self) -> str:
        return id_at(self.address) or self.address

    def __str__(self) -> str:
        return f"The store is behind on {self.id}: {self.replica} {self.kind.value}."


def leads_of(replica: Place, store: Place) -> Iterator[Lead]:
    """Compare each of a replica's objects with the store, and yield those that are ahead."""
    for address in replica.addresses():
        if lead := lead_in(replica.copy(address), store.copy(address)):
            yield lead


def lead_in(theirs: Copy, ours: Copy) -> Lead | None:
    """Compare a replica's copy of one object with the store's. No payload is read."""
    if ours.is_purged():
        return None
    if theirs.is_purged():
        is_undone = was_reinstated(ours, theirs)
        return None if is_undone else Lead(theirs.place, theirs.address, Kind.PURGE)
    # The replica is listed first, so that it cannot seem to be ahead of a busy store.
    their_numbers, their_notes = theirs.numbers(), theirs.note_names()
    our_numbers = ours.numbers()
    newest = max(their_numbers, default=0)
    shared = max({*their_numbers} & {*our_numbers}, default=0)
    if shared and not theirs.has_tag_manifest(shared, ours.read(shared, tags.TAG_MANIFEST)):
        kind = Kind.HISTORY
    elif newest > max(our_numbers, default=0):
        kind = Kind.VERSIONS
    elif _snapshot_events(their_notes) - _snapshot_events(ours.note_names()):
        kind = Kind.EVENTS
    else:
        return None
    return Lead(theirs.place, theirs.address, kind, newest)


def _snapshot_events(names: list[str]) -> set[str]:
    """A replica's repairs are its own. These events can only have come from the store."""
    return {name for name in names if "-snapshot" in name}
