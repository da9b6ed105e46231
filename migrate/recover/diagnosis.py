"""Comparing one object with Fedora in full, and planning its recovery. It only reads."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from filestore import times
from filestore.errors import NotFoundError
from filestore.fedora import layout
from filestore.fedora.four import STUB_DIGESTS
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State, state_path
from filestore.reconcile import snapshots
from filestore.reconcile.comparison import (
    FEDORA_BEHIND,
    LOST_WRITE,
    STORE_BEHIND,
    Comparison,
    Setback,
    compare,
    last_seen,
)
from filestore.reconcile.files import FilePlan
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import is_takedown, resolve_link
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.ntriples import canonical
from filestore.reconcile.metadata.ownership import gather
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.metadata.resources import Resource, root_of
from filestore.reconcile.metadata.versions import Gathered
from filestore.reconcile.observation import Observation, keeps_rdf_of, with_rdf
from filestore.reconcile.relinking.survey import find_owner, survey
from filestore.store.address import DEPTH
from migrate.rebuild.closing import why_outdated
from migrate.rebuild.replay_plan import ReplayPlan


@dataclass(frozen=True)
class Diagnosis:
    """All that Fedora has of one object, and how that compares with the bags."""

    linked: LinkedObject
    observation: Observation
    comparison: Comparison

    def with_code(self, *codes: str) -> list[Setback]:
        """Return the setbacks that have one of these codes."""
        return [setback for setback in self.comparison.setbacks if setback.code in codes]

    @property
    def fedoras_setbacks(self) -> list[Setback]:
        """The setbacks that writing to Fedora can put right, or must close the object for."""
        return [setback for setback in self.comparison.setbacks if setback.code != STORE_BEHIND]

    @property
    def has_news(self) -> bool:
        """Whether Fedora has anything that a reconcile would bring into the bags."""
        linked, observation, head = self.linked, self.observation, self.linked.head()
        if linked.stored.is_purged() or (head and is_takedown(head)):
            return False
        plan = FilePlan(linked, observation)
        for binary in observation.binaries.values():
            plan.take(binary)
        is_unrecorded = linked.fedora.keeps_labels and any(
            resolve_link(linked.stored, state.external_url)
            and state.label not in snapshots.recorded(linked.stored, binary.path)
            for binary in observation.binaries.values()
            for state in binary.snapshots
        )
        has_new_rdf = observation.rdf and observation.rdf.plan(linked.stored)[0]
        gone = self.comparison.deleted | self.comparison.tombstoned
        return bool(plan.edit() or is_unrecorded or has_new_rdf or gone)


def diagnose(linked: LinkedObject, also: tuple[FedoraPath, ...] = ()) -> Diagnosis:
    """Read every state of an object's binaries, and its RDF. The caller holds its lock."""
    known = [*linked.files_by_binary(linked.head()), *also]
    try:
        binaries, _ = survey(linked.fedora, find_owner(linked.fedora, linked.owner, known))
        observation = Observation.surveyed(linked, binaries)
    except NotFoundError:
        observation = Observation(exists=False, binaries={}, mark=linked.mark())
    if keeps_rdf_of(linked):
        observation = with_rdf(linked, observation, has_binaries=bool(observation.binaries))
    if observation.exists and not observation.rdf and records.version_with_record(linked.stored):
        # A restored Fedora may point to a permission list that has since been left on its own.
        fedora, repository = linked.fedora, LiveRepository(linked.fedora)
        if keeper := repository.read(linked.owner):
            rdf = Gathered(fedora.name, fedora.base, gather(repository, keeper))
            observation = replace(observation, rdf=rdf)
    return Diagnosis(linked, observation, compare(linked, observation))


def plan_replay(diagnosis: Diagnosis, why_closed: str | None) -> ReplayPlan:
    """Decide, resource by resource, what Fedora has only because it is old, and what is its own."""
    linked, comparison = diagnosis.linked, diagnosis.comparison
    head = linked.head()
    deleted = sorted(path.key for path in comparison.deleted | comparison.tombstoned)
    plan = ReplayPlan(
        head.number if head else 0,
        changed_in_fedora=list(_edited_in_fedora(diagnosis)),
        deleted_in_fedora=deleted,
        uploaded_to_fedora=list(_uploaded_to_fedora(diagnosis)),
        to_delete=sorted({path.key for path in _brought_back(diagnosis)}),
    )
    if diagnosis.with_code(LOST_WRITE):
        why_closed = "A write to it was lost"
    elif plan.conflicts and head and head.metadata.get("access") != "public":
        why_closed = "It changed in both halves, and was restricted in the store"
    elif plan.uploaded_to_fedora:
        why_closed = "It has a file that was uploaded under the rights of the restored Fedora"
    return replace(plan, why_closed=why_closed or why_outdated(linked.stored))


def _all_records(linked: LinkedObject) -> Iterator[records.Record]:
    for version in linked.stored.history():
        if records.RECORD in version.tag_files:
            yield records.record_of(linked.stored, version)


def _users_triples(resource: Resource) -> frozenset[str]:
    return canonical(resource.moved((root_of(resource.uri), "root:")).users_triples)


def _edited_in_fedora(diagnosis: Diagnosis) -> Iterator[str]:
    """Yield each resource whose triples are newer than the store's, and in none of its versions."""
    linked, rdf = diagnosis.linked, diagnosis.observation.rdf
    record = records.newest_record(linked.stored)
    recorded = {resource.path.key: resource for resource in record.resources} if record else {}
    if not rdf:
        return
    for present in rdf.resources:
        key, triples = present.path.key, _users_triples(present)
        if key not in recorded or present.modified <= recorded[key].modified:
            continue
        is_half_rebuilt = present.created > recorded[key].modified
        if is_half_rebuilt and triples <= _users_triples(recorded[key]):
            continue
        earlier = (resource for old in _all_records(linked) for resource in old.resources)
        if not any(
            resource.path.key == key and _users_triples(resource) == triples for resource in earlier
        ):
            yield key


def _uploaded_to_fedora(diagnosis: Diagnosis) -> Iterator[str]:
    """Yield the key of each binary with a newer upload that only Fedora has."""
    linked = diagnosis.linked
    files = linked.files_by_binary(linked.head())
    for path, binary in diagnosis.observation.binaries.items():
        state = binary.current
        is_later = path not in files or times.latest([state.date]) > last_seen(files[path])
        is_brought_back = any(
            setback.path == path and setback.is_back
            for setback in diagnosis.with_code(FEDORA_BEHIND)
        )
        if (
            is_later
            and not is_brought_back
            and not state.external_url
            and not is_stored(linked, state)
        ):
            yield path.key


def is_stored(linked: LinkedObject, state: State) -> bool:
    """Whether any version of the object has the bytes that Fedora holds in this state."""
    if state.digests == STUB_DIGESTS:
        return True  # a link that was lost, and no bytes at all
    return any(
        {**file.digests, "sha256": file.sha256}.get(name) == digest
        for version in linked.stored.history()
        for file in version.files
        for name, digest in state.digests.items()
    )


def _brought_back(diagnosis: Diagnosis) -> Iterator[FedoraPath]:
    """Yield what the application had deleted, and the restore has brought back."""
    linked, observation = diagnosis.linked, diagnosis.observation
    head, stored = linked.head(), linked.stored
    yield from (setback.path for setback in diagnosis.with_code(FEDORA_BEHIND) if setback.is_back)
    if (
        head
        and head.withdrawn
        and any(setback.is_back for setback in diagnosis.comparison.setbacks)
    ):
        yield linked.owner
    for path, binary in observation.binaries.items():
        file_ref = resolve_link(stored, binary.current.external_url)
        if file_ref and stored.is_deleted(stored.bag(file_ref.version).version, file_ref.file):
            yield path  # another binary has had its path since, and must not get its snapshots
        elif linked.fedora.keeps_labels:
            gone = snapshots.deleted_labels(stored, path) & binary.snapshot_dates.keys()
            yield from (state_path(path, label) for label in gone)
    record = records.newest_record(stored)
    kept = {resource.path.key for resource in record.resources} if record else set()
    dropped = {
        (resource.path.key, resource.created)
        for old in _all_records(linked)
        for resource in old.resources
    }
    if not observation.rdf:
        return
    for present in observation.rdf.resources:
        key = present.path.key
        is_part = any(key.startswith(f"{kept_key}/") for kept_key in kept)
        # A part that is older than the record would be in it, had it still been there.
        is_older = bool(record) and is_part and 0 < present.created < _newest_date(record)
        was_dropped = key not in kept and ((key, present.created) in dropped or is_older)
        if was_dropped and not present.is_binary and not _lives_on(linked, present.path):
            yield present.path


def _newest_date(record: records.Record | None) -> int:
    return max(resource.modified for resource in record.resources) if record else 0


def _lives_on(linked: LinkedObject, path: FedoraPath) -> bool:
    """Whether a permission list or an embargo left this object, and was not deleted."""
    while path.is_inside(linked.fedora.base) and not (
        path == linked.owner or path.is_inside(linked.owner)
    ):
        own_object = linked.halves.at(path)
        head = own_object.head() if own_object else None
        if head and (not head.withdrawn or head.source.get("kept_with", linked.id) != linked.id):
            return True
        referrers = (
            {*LiveRepository(linked.fedora).referrers(path)} if linked.fedora.has(path) else set()
        )
        if any(
            referrer != linked.owner
            and not referrer.is_inside(path)
            and not referrer.is_inside(linked.owner)
            for referrer in referrers
        ):
            return True
        path = FedoraPath(path.names[:-DEPTH]) if layout.pairtree_id(path) else path.parent
    return False
