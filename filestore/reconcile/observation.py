"""Reading what Fedora has of one object now. Nothing here writes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from filestore import times
from filestore.errors import NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.reconcile import flags, snapshots
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.marks import CHANGE, DELETE, Mark
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.repository import LiveRepository, MostlyUnchanged
from filestore.reconcile.metadata.resources import ORE, Resource, root_of
from filestore.reconcile.metadata.versions import Gathered, gathered_at
from filestore.reconcile.relinking.survey import PLACEHOLDER, Binary, contents_of, find_owner

# A power cut may take a mark's last lines. No machine is up again within this time.
_COMPLETE_MARK_SECONDS = 10


@dataclass(frozen=True)
class ObservedBinary:
    """A binary as Fedora has it now."""

    path: FedoraPath
    current: State
    #: The date of each snapshot, by its label.
    snapshot_dates: Mapping[str, str | None]
    #: The snapshots that were read: at least those that the store has no record of.
    snapshots: Sequence[State]
    #: The labels that were used again since the store recorded them.
    reused_labels: frozenset[str] = frozenset()

    @classmethod
    def surveyed(cls, binary: Binary) -> "ObservedBinary":
        """Convert a binary from a migration's survey, which has read every snapshot."""
        states = binary.states[:-1]
        dates = {state.label or "": state.date for state in states}
        return cls(binary.path, binary.current, dates, states)

    @property
    def latest_date(self) -> int:
        """The last moment that Fedora knows of, in nanoseconds.

        A restore takes a binary's own date back, but makes a snapshot as it does so.
        """
        return times.latest([self.current.date, *self.snapshot_dates.values()])


@dataclass(frozen=True)
class Observation:
    """What was read of one object."""

    #: Whether Fedora has the object's owner.
    exists: bool
    binaries: Mapping[FedoraPath, ObservedBinary]
    #: The dirty mark as it was before anything was read. Later writes may not show here.
    mark: Mark
    #: Whether `binaries` are all that it has, so that any other is absent.
    has_all_binaries: bool = True
    #: Whether its RDF was asked for. `rdf` is None all the same if another object keeps it.
    has_rdf: bool = False
    rdf: Gathered | None = None

    @classmethod
    def surveyed(cls, linked: LinkedObject, binaries: Iterable[Binary]) -> "Observation":
        """Convert a migration's survey, made under the lock that is still held."""
        observed = {binary.path: ObservedBinary.surveyed(binary) for binary in binaries}
        return cls(exists=True, binaries=observed, mark=linked.mark())

    @classmethod
    def of_binaries(cls, linked: LinkedObject, *paths: FedoraPath) -> "Observation":
        """Read only these binaries, of an object that is known to be there."""
        mark = linked.mark()
        binaries = {path: _observe_binary(linked, path, mark) for path in paths}
        return cls(exists=True, binaries=binaries, mark=mark, has_all_binaries=False)


def _observe_binary(linked: LinkedObject, path: FedoraPath, mark: Mark) -> ObservedBinary:
    """Read one binary, and those of its snapshots that the store has no record of."""
    fedora = linked.fedora
    listed = [snapshot for snapshot in fedora.snapshots(path) if snapshot.label != PLACEHOLDER]
    unrecorded, reused = [], frozenset[str]()
    # Mementos are never recorded, and never link to anything newer than the current state does.
    if listed and fedora.keeps_labels:
        known = snapshots.recorded(linked.stored, path)
        made = {write.key for write in mark.writes if write.kind == CHANGE}
        reused = frozenset(
            snapshot.label
            for snapshot in listed
            if snapshot.path.key in made
            and snapshot.label in known
            and known[snapshot.label].date != snapshot.date
        )
        new = (
            snapshot
            for snapshot in listed
            if snapshot.label in reused or snapshot.label not in known
        )
        unrecorded = [fedora.describe(path, snapshot) for snapshot in new]
    dates = {snapshot.label: snapshot.date for snapshot in listed}
    return ObservedBinary(path, fedora.describe(path), dates, unrecorded, reused)


def observe_files(linked: LinkedObject, also: Iterable[FedoraPath] = ()) -> Observation:
    """Read an object's binaries. `also` are paths at which it may have one that is not stored."""
    mark = linked.mark()
    written = (linked.owner.root / write.key for write in mark.writes)
    known = [*linked.files_by_binary(linked.head()), *written, *also]
    try:
        owner = find_owner(linked.fedora, linked.owner, known)
    except NotFoundError:
        return Observation(exists=False, binaries={}, mark=mark)
    paths = [binary.path for binary in contents_of(linked.fedora, owner)[0]]
    binaries = {path: _observe_binary(linked, path, mark) for path in paths}
    return Observation(exists=True, binaries=binaries, mark=mark)


def with_rdf(
    linked: LinkedObject, observation: Observation, *, has_binaries: bool, trusts_mark: bool = False
) -> Observation:
    """Add the object's RDF. With `trusts_mark`, only the proxies that it names are read."""
    if not observation.exists:
        return replace(observation, has_rdf=True)
    unchanged = _unchanged_proxies(linked, observation.mark) if trusts_mark else []
    repository = MostlyUnchanged(linked.fedora, unchanged)
    rdf = gathered_at(repository, linked.owner, has_binaries=has_binaries)
    if not rdf and has_binaries:
        rdf = _below_a_ghost(linked, observation)
    return replace(observation, has_rdf=True, rdf=rdf)


def observe(linked: LinkedObject, *, trusts_mark: bool = False) -> Observation:
    """Read all that the store keeps of an object: its binaries, and perhaps its RDF."""
    observation = observe_files(linked)
    if not keeps_rdf_of(linked):
        return observation
    has_binaries = bool(observation.binaries)
    return with_rdf(linked, observation, has_binaries=has_binaries, trusts_mark=trusts_mark)


def keeps_rdf_of(linked: LinkedObject) -> bool:
    """Whether this object's RDF is kept. A restore may bring back RDF, but not the store's flag."""
    return flags.keeps_metadata(linked.root) or bool(records.version_with_record(linked.stored))


def _unchanged_proxies(linked: LinkedObject, mark: Mark) -> list[Resource]:
    """Return the recorded proxies that no write in the mark has touched."""
    is_plain = all(write.kind in (CHANGE, DELETE) for write in mark.writes)
    is_complete = bool(mark) and mark.age < _COMPLETE_MARK_SECONDS
    record = records.newest_record(linked.stored) if is_plain and is_complete else None
    if not record:
        return []
    here = linked.fedora.url(linked.owner.root)
    written = {write.key for write in mark.writes}
    parents = {resource.path.parent for resource in record.resources}
    return [
        resource.moved((root_of(resource.uri), here))
        for resource in record.resources
        if resource.is_a(f"{ORE}Proxy")
        and resource.path not in parents
        and not mark.saw(DELETE, resource.path)
        and not any(
            key == resource.path.key or key.startswith(f"{resource.path.key}/") for key in written
        )
    ]


def _below_a_ghost(linked: LinkedObject, observation: Observation) -> Gathered | None:
    """Gather the RDF of binaries whose owner does not exist as a resource.

    Fedora 6 has no RDF for a parent that was never made, so an empty resource stands in.
    """
    fedora, repository = linked.fedora, LiveRepository(linked.fedora)
    paths = sorted({*observation.binaries, *linked.files_by_binary(linked.head())})
    binaries = [binary for path in paths if (binary := repository.read(path))]
    acls = [acl for resource in binaries if (acl := repository.own_acl(resource.path))]
    ghost = Resource(fedora.url(linked.owner), frozenset())
    return Gathered(fedora.name, fedora.base, [ghost, *binaries, *acls]) if binaries else None
