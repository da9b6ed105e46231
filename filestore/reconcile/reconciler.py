"""The reconciler: read Fedora, compare, commit one version, clear the mark.

The gateway, the adapter, `run`, `recover` and the end of a transaction all come here. The caller
holds the object's lock. Any call can be cut off and repeated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from filestore import times
from filestore.bag.names import is_mime_type
from filestore.bag.record import Version
from filestore.codes import Note
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import state_path
from filestore.reconcile import marks, snapshots
from filestore.reconcile.comparison import MISSING_IN_FEDORA, Comparison, compare
from filestore.reconcile.files import GONE_MESSAGE, FilePlan
from filestore.reconcile.holding import hold_if_behind, release_if_settled
from filestore.reconcile.keepers import hand_on, retire_absorbed
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import GATEWAY, FileRef, is_takedown, type_in, with_type
from filestore.reconcile.marks import Mark
from filestore.reconcile.observation import Observation, ObservedBinary, keeps_rdf_of, observe
from filestore.reconcile.relinking.relink import finish_relinking
from filestore.store import holds
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.staging import staging_in


@dataclass(frozen=True)
class Policy:
    """How far a reconcile goes. The default suits a write through the gateway."""

    #: Whether a tombstone is followed as a deletion, though we did not see the DELETE. A MOVE
    #: that went past the gateway leaves one too.
    follows_tombstones: bool = False
    #: Whether an absence is, though it has no tombstone. Only a person can say so.
    follows_absence: bool = False
    #: Whether only what a reader would see is committed. The mark then stays, for the rest.
    only_urgent: bool = False
    #: Whether Fedora is taken as it is, because a recovery has dealt with every setback.
    trusts_fedora: bool = False
    #: Whether a run found the change, and no write through the gateway announced it.
    is_run: bool = False


@dataclass(frozen=True)
class Reconciled:
    """What a reconcile did."""

    #: The version that it added, if any.
    version: Version | None
    comparison: Comparison
    notes: Sequence[Note] = ()


def reconcile(
    linked: LinkedObject,
    observation: Observation | None = None,
    policy: Policy = Policy(),
    *,
    description_before: bytes = b"",
) -> Reconciled:
    """Bring one object's bags into line with Fedora.

    A caller that has just read Fedora, under the same lock, passes its `observation`. If either
    half has gone back in time, this holds the object, changes nothing, and raises ConflictError.
    """
    root, stored = linked.root, linked.stored
    if not observation:
        finish_relinking(linked.fedora, root, stored, linked.owner, linked.halves.host)
    head = linked.head()
    if stored.is_purged() or (head and is_takedown(head)):
        holds.release(root, stored.address)
        marks.clear(root, stored.address, linked.mark())
        return Reconciled(None, Comparison())
    observation = observation or observe(linked)
    mark, comparison = observation.mark, compare(linked, observation)
    if not policy.trusts_fedora:
        hold_if_behind(linked, comparison)

    gone = _gone(comparison, policy)
    plan = FilePlan(linked, observation)
    if observation.exists:
        _plan_files(linked, plan, observation, gone, description_before)
        edit, notes = _with_rdf(linked, plan.edit(), observation, policy)
    else:
        edit = _withdrawal(head) if linked.owner in gone else None
        notes = []
    is_whole = observation.has_all_binaries and (observation.has_rdf or not keeps_rdf_of(linked))
    if not policy.trusts_fedora:
        release_if_settled(linked, observation, is_whole=is_whole, has_changes=bool(edit))

    is_postponed = policy.only_urgent and observation.exists and not plan.is_urgent
    if observation.has_rdf and not observation.exists:
        hand_on(linked, observation, comparison, mark)  # the withdrawal hides what it kept
    _record_snapshots(linked, observation, gone, mark)
    version = _commit(linked, head, edit, mark) if edit and not is_postponed else None
    if not is_postponed:
        _repoint_links(linked, observation, plan)
    if observation.has_rdf and observation.exists:
        retire_absorbed(linked, observation)
        hand_on(linked, observation, comparison, mark)
    if is_whole and not is_postponed:
        marks.clear(root, stored.address, mark)
    return Reconciled(version, comparison, notes)


def _gone(comparison: Comparison, policy: Policy) -> set[FedoraPath]:
    """Return the paths that are to be followed as deletions."""
    gone = set(comparison.deleted)
    if policy.follows_tombstones:
        gone |= comparison.tombstoned
    if policy.follows_absence:
        gone |= {
            setback.path for setback in comparison.setbacks if setback.code == MISSING_IN_FEDORA
        }
    return gone


def _plan_files(
    linked: LinkedObject,
    plan: FilePlan,
    observation: Observation,
    gone: set[FedoraPath],
    description_before: bytes,
) -> None:
    for path, file in linked.files_by_binary(linked.head()).items():
        if path in gone and path not in observation.binaries and observation.has_all_binaries:
            plan.delete(path, file)
    for binary in observation.binaries.values():
        plan.take(binary, description_before)


def _with_rdf(
    linked: LinkedObject, files: Edit | None, observation: Observation, policy: Policy
) -> tuple[Edit | None, list[Note]]:
    """Join the changes to the files and to the RDF in one edit."""
    rdf, notes = None, list[Note]()
    if observation.rdf:
        rdf, notes = observation.rdf.plan(linked.stored, completes_summary=policy.is_run)
    if not rdf:
        return files and replace(files, source=GATEWAY), notes
    if policy.is_run:
        rdf.source = {**rdf.source, "migrated": times.now()}
    if files:
        rdf.put, rdf.remove, rdf.delete = files.put, files.remove, files.delete
        rdf.message = f"{files.message}. {rdf.message}"
    return rdf, notes


def _withdrawal(head: Version | None) -> Edit | None:
    """Return the edit that follows the deletion of the whole object, unless that is done."""
    if not head or head.withdrawn:
        return None
    return Edit(
        delete_earlier=True,
        metadata={},
        members=(),
        bag_info=(),
        withdraw=True,
        message=GONE_MESSAGE,
        source=GATEWAY,
    )


def _commit(linked: LinkedObject, head: Version | None, edit: Edit, mark: Mark) -> Version:
    # Release 1.1 withdrew an object without deleting its files, and its id is now used again.
    is_reuse = bool(head and head.withdrawn and not edit.put)
    edit = replace(edit, author=mark.author, delete_earlier=edit.delete_earlier or is_reuse)
    with staging_in(linked.root) as staging:
        # A takedown needs no lock of ours. The expected version keeps this from undoing one.
        return commit(staging, linked.stored, linked.id, [edit], head.number if head else 0)


def _record_snapshots(
    linked: LinkedObject, observation: Observation, gone: set[FedoraPath], mark: Mark
) -> None:
    """Record the snapshots that were made or deleted since the last reconcile."""
    root, stored = linked.root, linked.stored
    for path in linked.files_by_binary(linked.head()).keys() - observation.binaries.keys():
        if path in gone or linked.owner in gone:
            snapshots.forget_snapshots(root, stored, path)
    if not linked.fedora.keeps_labels:
        return
    for binary in observation.binaries.values():
        if binary.snapshots or mark:
            was_deleted = partial(_was_snapshot_deleted, binary, mark)
            snapshots.record_changes(root, stored, binary.path, binary.snapshots, was_deleted)


def _was_snapshot_deleted(binary: ObservedBinary, mark: Mark, label: str) -> bool:
    if label in binary.snapshot_dates:
        return label in binary.reused_labels
    return mark.saw(marks.DELETE, state_path(binary.path, label))


def _repoint_links(linked: LinkedObject, observation: Observation, plan: FilePlan) -> None:
    """Point links at the newest version, so that Fedora's own redirect gives its name and type."""
    head = linked.head() if plan.stale_links else None
    if not head:
        return
    for path, role in plan.stale_links.items():
        url = FileRef(head.number, head.file(role=role)).url(linked.halves.host, linked.stored)
        pending = type_in(observation.binaries[path].current.external_url)
        if pending is not None and not is_mime_type(pending):
            url = with_type(url, pending)  # the store cannot hold it, so the link goes on doing so
        linked.fedora.set_link(path, url)
