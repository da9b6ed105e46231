"""Finding what a replica has and the store lacks, as it does after the store was restored."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from filestore.bag import tags
from filestore.replicas.contract import Copy, Place
from filestore.replicas.purge import was_reinstated
from filestore.store.address import id_at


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
        """The object's id, or its address if that does not spell the id."""
        return id_at(self.address) or self.address

    def __str__(self) -> str:
        return f"The store is behind on {self.id}: {self.replica} {self.kind.value}."


def leads_of(replica: Place, store: Place) -> Iterator[Lead]:
    """Compare each of a replica's objects with the store, and yield those that are ahead."""
    for address in replica.addresses():
        if lead := lead_in(replica.copy(address), store.copy(address)):
            yield lead


def lead_in(replica_copy: Copy, store_copy: Copy) -> Lead | None:
    """Return how a replica's copy is ahead of the store's, or None. No payload is read."""
    if store_copy.is_purged():
        return None
    if replica_copy.is_purged():
        is_undone = was_reinstated(store_copy, replica_copy)
        return None if is_undone else Lead(replica_copy.place, replica_copy.address, Kind.PURGE)
    # The replica is listed first, so that it cannot seem to be ahead of a busy store.
    replica_numbers, replica_notes = replica_copy.numbers(), replica_copy.note_names()
    store_numbers = store_copy.numbers()
    newest = max(replica_numbers, default=0)
    shared = max({*replica_numbers} & {*store_numbers}, default=0)
    if shared and not replica_copy.has_tag_manifest(
        shared, store_copy.read(shared, tags.TAG_MANIFEST)
    ):
        kind = Kind.HISTORY
    elif newest > max(store_numbers, default=0):
        kind = Kind.VERSIONS
    elif _snapshot_events(replica_notes) - _snapshot_events(store_copy.note_names()):
        kind = Kind.EVENTS
    else:
        return None
    return Lead(replica_copy.place, replica_copy.address, kind, newest)


def _snapshot_events(names: list[str]) -> set[str]:
    """Return the snapshot events, which unlike repairs can only have come from the store."""
    return {name for name in names if "-snapshot" in name}
