"""Reconcile: what has Fedora restored, renamed or deleted since the store last saw it?"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from filestore.bag.record import File
from filestore.errors import FilestoreError, GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.reconcile import marks, snapshots
from filestore.reconcile.background import LONGEST_WAIT_SECONDS
from filestore.reconcile.comparison import Comparison, compare
from filestore.reconcile.files import FilePlan
from filestore.reconcile.holding import hold_for
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import fedora_lock, origin_key, origin_server
from filestore.reconcile.metadata import records
from filestore.reconcile.observation import Observation, keeps_rdf_of, observe, with_rdf
from filestore.reconcile.reconciler import Policy, reconcile
from filestore.reconcile.relinking.journal import close_journal
from filestore.store import holds
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from migrate.job import Job, LiveObject
from migrate.results.outcomes import EMPTY, MIGRATED, PENDING, WITHDRAWN, Note, Report, step
from migrate.steps.survey import Found

_FLAG = "`run --withdraw-deleted`"


class Absence(NamedTuple):
    """A resource that the store has a current file of, and that Fedora has not."""

    path: FedoraPath
    #: Only a tombstone proves a deletion. A 404 is what a wrong or restored Fedora says too.
    has_tombstone: bool
    #: Whether the file is known to have come from this Fedora, and not only from this path.
    is_from_here: bool = True

    @property
    def is_proved(self) -> bool:
        """Whether it is certain that the resource was deleted in this Fedora."""
        return self.has_tombstone and self.is_from_here

    @property
    def note(self) -> Note:
        """The code and the message that report it, with the next step."""
        if self.is_proved:
            return "deleted-in-fedora", f"{self.path} was deleted in Fedora; {_FLAG} follows that"
        doubt = "its file may have come from another" if self.has_tombstone else "has no tombstone"
        return "missing-in-fedora", (
            f"{self.path} is not in this Fedora, and {doubt}. If Fedora was restored, run"
            " `filestore-migrate recover`. If it was deleted on purpose, `filestore rm` it"
        )


@step("follow")
def reconcile_files(item: LiveObject, found: Found, *, dry_run: bool = False) -> Report:
    """Make the store's newest files agree with Fedora. The caller holds the FedoraLock."""
    job, _, owner, stored = item
    if not stored.newest_number():
        return Report()
    linked = item.linked
    gone = absent_binaries(found)
    withdraws = job.withdraw_deleted and bool(gone) and all(absence.is_proved for absence in gone)
    if dry_run:
        notes = [] if withdraws else [absence.note for absence in gone]
        return Report(PENDING if withdraws or behind_fedora(found) else None, notes=notes)
    if not linked.halves.owns(owner.path, stored):
        return Report()
    # A snapshot of a link needs no copy, but a rebuild needs to know of it.
    snapshots.keep_unrecorded(job.root, stored, found.binaries)
    observation = _after_relinking(linked, found)
    if observation.mark.has_changes and keeps_rdf_of(linked):
        observation = with_rdf(linked, observation, has_binaries=bool(found.binaries))
    policy = Policy(follows_tombstones=withdraws, is_run=not observation.mark.has_changes)
    done = reconcile(linked, observation, policy)
    _refuse_unregistered_deposits(linked, done.comparison)
    notes = [
        absence.note
        for absence in gone
        if not withdraws and absence.path not in done.comparison.deleted
    ]
    return Report(MIGRATED if done.version else None, int(bool(done.version)), notes=notes)


def _after_relinking(linked: LinkedObject, found: Found) -> Observation:
    """Return the survey, with each binary read again whose relinking may have changed its file."""
    binaries = []
    for binary in found.binaries:
        is_plainly_current = binary.links.get(None) in binary.changes[-1:]
        role = layout.natural_role(linked.owner, binary.path, binary.current.types)
        is_settled = is_plainly_current and role in (None, binary.role)
        if found.journal or binary.lost or not is_settled:
            binary = replace(binary, current=linked.fedora.describe(binary.path))
        binaries.append(binary)
    return Observation.surveyed(linked, binaries)


def _refuse_unregistered_deposits(linked: LinkedObject, comparison: Comparison) -> None:
    if deposits := [setback for setback in comparison.setbacks if setback.is_deposit]:
        raise hold_for(linked, deposits).error


def wait_until_clean(linked: LinkedObject) -> None:
    """Give a gateway the few seconds that it may take to reconcile a recent write."""
    patience = 2 * LONGEST_WAIT_SECONDS
    deadline = time.monotonic() + patience
    while (mark := linked.mark()).has_changes and mark.age < patience:
        if mark.open_transactions or time.monotonic() > deadline:
            return
        time.sleep(0.05)


def behind_fedora(found: Found) -> list[Note]:
    """Name each setback; or else each binary whose current file the store has yet to follow."""
    linked = found.item.linked
    if not linked.halves.owns(linked.owner, linked.stored):
        return []
    observation = Observation.surveyed(linked, found.binaries)
    setbacks = [
        setback
        for setback in compare(linked, observation).setbacks
        if setback.blocks or setback.is_deposit
    ]
    hold = (
        hold_for(linked, setbacks) if setbacks else holds.read(linked.root, linked.stored.address)
    )
    if hold:
        return [(hold.code, f"{hold.reason} {holds.RECOVER_HINT}")]
    head = linked.head()
    if not head or head.withdrawn or found.journal:
        return []
    plan = FilePlan(linked, observation)
    for binary in found.binaries:
        if not binary.is_suspect:
            plan.take(observation.binaries[binary.path])
    what = "has another current file, name, type or role than the store; `run` follows that"
    return [("changed-in-fedora", f"{path} {what}") for path in plan.changed]


def absent_binaries(found: Found) -> list[Absence]:
    """Return the binaries that the store has a current file of, and that Fedora lacks."""
    job, _, owner, stored = found.item
    present = {binary.path for binary in found.binaries}
    here = {
        origin_server(file_ref.file)
        for binary in found.binaries
        for file_ref in binary.links.values()
    }
    gone = (
        _absence(
            job.fedora, path, is_from_here=_is_from_here(job, file) or origin_server(file) in here
        )
        for path, file in _files_by_path(job.fedora, _newest_files(stored)).items()
        if path not in present and layout.owner_of(path) == owner.path
    )
    return list(filter(None, gone))


def verify_absent(job: Job, object_id: str) -> Iterator[Report]:
    """Raise if a stored object, which the walk through Fedora did not meet, should be there."""
    stored = locate(job.root, object_id)
    with step("verify"):
        _refuse_if_fedora_lost(job, stored)
        if absence := _absent_object(job, stored):
            raise FilestoreError(f"{absence.note[1]}.", absence.note[0])
    yield Report(EMPTY)


def estimate_absent(job: Job, object_id: str) -> Iterator[Report]:
    """Say what `reconcile_absent` would do."""
    stored = locate(job.root, object_id)
    _refuse_if_fedora_lost(job, stored)
    absence = _absent_object(job, stored)
    if absence and absence.is_proved and job.withdraw_deleted:
        yield Report(PENDING, notes=[absence.note])
    else:
        yield Report(EMPTY, notes=[absence.note] if absence else ())


def _refuse_if_fedora_lost(job: Job, stored: StoredObject) -> None:
    linked = job.halves.of(stored)
    head = linked.head() if linked else None
    if linked and head and not head.withdrawn:
        wait_until_clean(linked)
        with linked.lock(shared=True):
            setbacks = compare(linked, observe(linked)).setbacks
        if grave := [setback for setback in setbacks if setback.blocks or setback.is_deposit]:
            raise hold_for(linked, grave).error


def reconcile_absent(job: Job, object_id: str) -> Iterator[Report]:
    """Withdraw an object that Fedora lacks, if we saw the DELETE or may follow its tombstone."""
    stored = locate(job.root, object_id)
    with step("follow"), job.root.lock(fedora_lock(stored)):
        stored.refresh()
        absence, mark = _absent_object(job, stored), marks.read(job.root, stored.address)
        linked = job.linked(mark.owner, stored) if mark.owner else job.halves.of(stored)
        withdraws = bool(absence and absence.is_proved and job.withdraw_deleted)
        if (
            linked
            and linked.owner.is_inside(job.fedora.base)
            and (absence or mark or linked.files_by_binary(linked.head()))
        ):
            done = reconcile(linked, policy=Policy(follows_tombstones=withdraws, is_run=True))
            _refuse_unregistered_deposits(linked, done.comparison)
            if done.version and done.version.withdrawn:
                close_journal(job.root, stored)
                yield Report(WITHDRAWN)
                return
        if absence and job.withdraw_deleted:
            raise FilestoreError(f"{absence.note[1]}.", absence.note[0])
    yield Report(EMPTY, notes=[absence.note] if absence else ())


def _absent_object(job: Job, stored: StoredObject) -> Absence | None:
    """Return the absence of a whole object that this Fedora should have, if it is absent."""
    if not (newest_files := _newest_files(stored)):
        return _absent_work(job, stored)
    if files := _files_by_path(job.fedora, newest_files):
        is_from_here = any(_is_from_here(job, file) for file in files.values())
        return _absence(job.fedora, layout.owner_of(min(files)), is_from_here=is_from_here)
    if any(file.origin for file in newest_files):
        return None  # it came from somewhere else
    # Nothing says that a deposit was ever in Fedora, unless a tombstone lies where it would be.
    absence = _absence(job.fedora, layout.home_of(job.fedora.base, stored.id), is_from_here=False)
    return absence if absence and absence.has_tombstone else None


def _absent_work(job: Job, stored: StoredObject) -> Absence | None:
    """Do as `_absent_object`, for an object that has only RDF."""
    version = records.version_with_record(stored)
    head = stored.head() if version else None
    if not version or not head or head.version.withdrawn:
        return None
    uri = version.source["uri"]
    path = job.fedora.base.root / FedoraPath.listed(uri).key
    addresses = (job.fedora.http.origin, *job.other_addresses)
    is_from_here = any(address and uri.startswith(f"{address}/") for address in addresses)
    if not path.is_inside(job.fedora.base):
        return None
    return _absence(job.fedora, path, is_from_here=is_from_here)


def _newest_files(stored: StoredObject) -> tuple[File, ...]:
    head = None if stored.is_purged() else stored.head()
    return head.version.files if head else ()


def _files_by_path(fedora: Fedora, newest_files: Iterable[File]) -> dict[FedoraPath, File]:
    """Return those of the files that came from inside FEDORA_URL, by their binaries' paths."""
    keyed = ((origin_key(file), file) for file in newest_files if origin_server(file) is not None)
    files = {fedora.base.root / key: file for key, file in keyed if key}
    return {path: file for path, file in files.items() if path.is_inside(fedora.base)}


def _is_from_here(job: Job, file: File) -> bool:
    return origin_server(file) in (job.fedora.http.origin, *job.other_addresses)


def _absence(fedora: Fedora, path: FedoraPath, *, is_from_here: bool) -> Absence | None:
    try:
        fedora.look(path)
    except NotFoundError as error:
        return Absence(path, isinstance(error, GoneError), is_from_here)
    return None
