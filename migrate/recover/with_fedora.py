"""Bringing each object's two halves together, once the store has all that its replicas have.

1. Every object is compared with Fedora, and nothing is written.
2. Each object that differs is reconciled, or has its loss named, or gets a plan.
3. The planned ones are written into Fedora, by the rebuild's own steps, and reconciled.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial

from filestore import times
from filestore.codes import Note
from filestore.errors import ConfigurationError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import flags, marks
from filestore.reconcile.comparison import (
    CLOCK_SLACK,
    FEDORA_BEHIND,
    LOST_WRITE,
    MISSING_IN_FEDORA,
    STORE_BEHIND,
    Setback,
)
from filestore.reconcile.holding import hold_for
from filestore.reconcile.keepers import objects_keeping, resources_from
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.losses import record_loss
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.reconciler import Policy, reconcile
from filestore.reconcile.relinking.relink import finish_relinking
from filestore.reconcile.tenants import is_root
from filestore.store import holds
from filestore.store.holds import Hold
from filestore.store.lookup import at, locate
from migrate.attempts import persevere
from migrate.job import Job
from migrate.outcomes import EMPTY, PENDING, RECOVERED, Outcome, Report, step
from migrate.rebuild.catalogue import Catalogue
from migrate.rebuild.procedure import write_into_fedora
from migrate.rebuild.replay_plan import ReplayPlan
from migrate.recover import histories, replay
from migrate.recover.accepting import accept_lost_files, loss_error
from migrate.recover.diagnosis import Diagnosis, diagnose, plan_replay
from migrate.run import Run

_TRUSTING = Policy(follows_tombstones=True, trusts_fedora=True)


@dataclass(frozen=True)
class Circumstances:
    """What is known of the whole site, by which one object's differences are judged."""

    #: The ids whose losses the user accepts, and who that is.
    accepted: frozenset[str]
    author: str | None
    #: Whether the store is a restored one, so that it may have missed a deletion.
    store_went_back: bool
    #: The earliest write that Fedora is proved to have lost, in nanoseconds.
    fedora_lost_since: int | None = None


@dataclass(frozen=True)
class Case:
    """An object to look at: its path in Fedora, and a binary by which it was found."""

    owner: FedoraPath
    binary: FedoraPath | None = None


def recover_objects(run: Run, job: Job, circumstances: Circumstances) -> Iterator[Outcome]:
    """Compare, decide and replay for every object. A dry run only says what it would decide."""
    with closing(sqlite3.connect("")) as database:
        database.execute("CREATE TABLE cases (owner TEXT PRIMARY KEY, binary TEXT)")
        may_be_empty = is_root(job.fedora.base) or not job.fedora.has(job.fedora.base)
        is_empty = may_be_empty and not next(_children_of_base(job), None)
        since = 0 if is_empty or flags.is_rebuilding(job.root, job.fedora) else None
        for outcome in _compare_all(run, job):
            for row in outcome.rows:
                database.execute("INSERT OR IGNORE INTO cases VALUES (:owner, :binary)", row)
                if isinstance(lost := row["lost_since"], int):
                    since = lost if since is None else min(since, lost)
            if outcome.failure:
                yield outcome
        if is_empty and not database.execute("SELECT 1 FROM cases").fetchone():
            raise ConfigurationError(
                f"Neither Fedora nor the store has anything of {job.fedora.base}. Check FEDORA_URL."
            )
        circumstances = replace(circumstances, fedora_lost_since=since)
        if since is not None:
            run.closing_lines.append("Fedora is older than the store.")
        cases = (
            Case(FedoraPath.listed(owner), FedoraPath.listed(binary) if binary else None)
            for owner, binary in database.execute("SELECT * FROM cases ORDER BY owner")
        )
        yield from run.each(partial(_settle, job, circumstances), cases)
        if not job.is_dry_run and not run.stopped:
            yield from _replay_all(run, job, Catalogue(database, job.fedora))


# --- 1. Comparing


def _compare_all(run: Run, job: Job) -> Iterator[Outcome]:
    """Yield a row for each object that differs, or is dirty or held."""
    fedora, root = job.fedora, job.root
    yield from run.each(partial(_compare_stored, job), root.addresses())
    owners = [mark.owner for _, mark in marks.dirty(root)]
    owners += [FedoraPath.listed(hold.owner) for _, hold in holds.all_holds(root) if hold.owner]
    inside = (owner for owner in owners if owner and owner.is_inside(fedora.base))
    yield Outcome("", EMPTY, rows=[_row(Case(owner)) for owner in inside])
    if not run.stopped:
        yield from run.each(partial(_find_unstored, job), _children_of_base(job))


def _children_of_base(job: Job) -> Iterator[FedoraPath]:
    """Yield the resources at the top of FEDORA_URL, or of each tenant if that is the root."""
    with suppress(NotFoundError):  # an empty Fedora has no such container yet
        for child in job.fedora.children(job.fedora.base, patience=20):
            if (
                is_root(job.fedora.base)
                and not job.fedora.look(child).is_binary
                and not layout.pairtree_id(child)
            ):
                yield from job.fedora.children(child, patience=20)  # a tenant, and not one object
            else:
                yield child


def _row(case: Case, lost_since: int | None = None) -> dict[str, object]:
    binary = str(case.binary) if case.binary else None
    return {"owner": str(case.owner), "binary": binary, "lost_since": lost_since}


def _compare_stored(job: Job, address: str) -> Outcome:
    """Compare one stored object with Fedora. The outcome has a row if they differ."""
    stored = at(job.root, address)

    def reports() -> Iterator[Report]:
        yield Report(EMPTY)
        if linked := job.halves.of(stored):
            with linked.lock(shared=True):
                diagnosis = diagnose(linked)
                differs = diagnosis.comparison.setbacks or diagnosis.has_news
            proved = [
                setback.since for setback in diagnosis.with_code(FEDORA_BEHIND) if setback.blocks
            ]
            if differs:
                yield Report(rows=[_row(Case(linked.owner), min(proved, default=None))])

    return persevere(job, stored.id, reports)


def _find_unstored(job: Job, top: FedoraPath) -> Outcome:
    """Look below one child of the base for what the store has no object for, and should have."""

    def reports() -> Iterator[Report]:
        yield Report(EMPTY)
        keeps_metadata = flags.keeps_metadata(job.root)
        for resource in resources_from(job.halves, top):
            path = resource.path
            owner = layout.owner_of(path) if resource.is_binary else path
            linked = job.halves.at(owner)
            if not linked or linked.stored.is_purged() or job.halves.of(linked.stored):
                continue
            if resource.redirect or (
                keeps_metadata and not resource.is_binary and _keeps_itself(linked)
            ):
                yield Report(rows=[_row(Case(owner, path if resource.is_binary else None))])

    return persevere(job, job.id_of(top), reports)


def _keeps_itself(linked: LinkedObject) -> bool:
    keepers = objects_keeping(linked.halves, linked.owner)
    return any(keeper.owner == linked.owner for keeper in keepers)


# --- 2. Deciding


def _settle(job: Job, circumstances: Circumstances, case: Case) -> Outcome:
    return persevere(job, job.id_of(case.owner), partial(_settling, job, circumstances, case))


@step("recover")
def _settling(job: Job, circumstances: Circumstances, case: Case) -> Iterator[Report]:
    """Decide one object's case: go on with its plan, deal with a loss, or bring it forward."""
    yield Report(EMPTY)
    linked = job.halves.at(case.owner)
    if not linked:
        return
    root, stored = job.root, linked.stored
    also = (case.binary,) if case.binary else ()
    with linked.lock(shared=job.is_dry_run):
        hold = holds.read(root, stored.address)
        if plan := ReplayPlan.of(root, stored):
            if job.is_dry_run:
                yield from _describe(plan, "was being written into Fedora")
            elif not plan.is_prepared:
                yield from replay.prepare(job, linked, plan)
            return
        if hold and hold.lost_version == histories.EVERY_NUMBER:
            return  # it has been named as the joining of its histories failed
        if not job.is_dry_run:
            finish_relinking(job.fedora, root, stored, linked.owner, job.settings.host)
        diagnosis = diagnose(linked, also)
        is_accepted = linked.id in circumstances.accepted
        lost_version = 0
        if hold and hold.lost_version > stored.newest_number():
            lost_version = hold.lost_version
        lost = diagnosis.with_code(STORE_BEHIND)
        if lost or lost_version:
            if not is_accepted:
                _refuse_loss(job, linked, hold if lost_version else hold_for(linked, lost))
            if job.is_dry_run:
                yield Report(PENDING, notes=[("lost", "its loss would be recorded")])
                return
            detail = accept_lost_files(diagnosis, lost_version, circumstances.author)
            yield Report(RECOVERED, notes=[("lost", f"the loss is recorded: {detail}")])
            holds.release(root, stored.address)
            hold = None
            diagnosis = diagnose(linked, also)
        yield from _bring_forward(job, circumstances, diagnosis, hold)


def _refuse_loss(job: Job, linked: LinkedObject, hold: Hold | None) -> None:
    """Hold the object, unless this is a dry run, and raise the error that names its loss."""
    assert hold
    if not job.is_dry_run:
        holds.place(job.root, linked.stored.address, hold)
    raise loss_error(hold)


def _bring_forward(
    job: Job, circumstances: Circumstances, diagnosis: Diagnosis, hold: Hold | None
) -> Iterator[Report]:
    """Reconcile an object in which Fedora is the newer half; plan a replay where it is not."""
    linked, setbacks = diagnosis.linked, diagnosis.fedoras_setbacks
    is_accepted = linked.id in circumstances.accepted
    lost_write = diagnosis.with_code(LOST_WRITE)
    if lost_write or (hold and hold.code == LOST_WRITE):
        hold = hold_for(linked, lost_write) if lost_write else hold
        assert hold
        if is_accepted and not job.is_dry_run:
            if linked.head():
                record_loss(job.root, linked.stored, (), hold.reason, circumstances.author)
            yield Report(RECOVERED, notes=[("lost", f"the loss is accepted: {hold.reason}")])
            hold = replace(hold, code=FEDORA_BEHIND)
        setbacks = setbacks or [Setback(LOST_WRITE, linked.owner, "lost a write")]
    is_only_absent = bool(setbacks) and all(
        setback.code == MISSING_IN_FEDORA for setback in setbacks
    )
    follows_absence = is_only_absent and (
        is_accepted or _was_id_used_again(circumstances, diagnosis)
    )
    if follows_absence or not (
        setbacks or _was_written_since_the_backup(circumstances, diagnosis, hold)
    ):
        yield from _reconcile_from_fedora(job, diagnosis, follows_absence=follows_absence)
        return
    why_closed = None
    if setbacks and all(setback.code == LOST_WRITE for setback in setbacks):
        why_closed = "A write to it was lost"
    elif is_only_absent and _may_have_been_deleted(circumstances, diagnosis):
        why_closed = "Nothing shows whether Fedora lost it, or it was deleted on purpose"
    plan = plan_replay(diagnosis, why_closed)
    if not (hold and hold.code == LOST_WRITE):
        reason = f"{setbacks[0]}" if setbacks else f"{linked.owner} differs from the store."
        hold = Hold(linked.id, str(linked.owner), FEDORA_BEHIND, reason, times.now())
    if job.is_dry_run:
        yield from _describe(plan, f"would be written into Fedora: {hold.reason}")
        if hold.code == LOST_WRITE and not is_accepted:
            raise loss_error(hold)
        return
    holds.place(job.root, linked.stored.address, replace(hold, replay=asdict(plan)))
    yield from replay.prepare(job, linked, plan)


def _was_written_since_the_backup(
    circumstances: Circumstances, diagnosis: Diagnosis, hold: Hold | None
) -> bool:
    """Whether Fedora must have lost a change, though a later write has hidden the signs of it."""
    head, since = diagnosis.linked.head(), circumstances.fedora_lost_since
    if not head or head.withdrawn or not diagnosis.has_news:
        return False
    if hold:
        return hold.code in (FEDORA_BEHIND, MISSING_IN_FEDORA)
    is_explained = diagnosis.observation.mark.has_changes
    return since is not None and times.latest([head.created]) >= since and not is_explained


def _was_id_used_again(circumstances: Circumstances, diagnosis: Diagnosis) -> bool:
    """Whether a restored store has missed a deletion, after which the id went to something else."""
    if not circumstances.store_went_back or circumstances.fedora_lost_since is not None:
        return False
    owner = LiveRepository(diagnosis.linked.fedora).read(diagnosis.linked.owner)
    last_seen = max(setback.since for setback in diagnosis.with_code(MISSING_IN_FEDORA))
    return bool(owner and owner.created > last_seen + CLOCK_SLACK)


def _may_have_been_deleted(circumstances: Circumstances, diagnosis: Diagnosis) -> bool:
    """Whether something that Fedora lacks, with no tombstone, may be gone on purpose."""
    if circumstances.fedora_lost_since is not None:
        return False
    absent = diagnosis.with_code(MISSING_IN_FEDORA)
    # An access list leaves no tombstone, and a gateway would have seen any other DELETE.
    is_doubtful = any(
        setback.path.name == "fcr:acl" or not setback.by_gateway for setback in absent
    )
    return circumstances.store_went_back or is_doubtful


def _reconcile_from_fedora(
    job: Job, diagnosis: Diagnosis, *, follows_absence: bool
) -> Iterator[Report]:
    """Release an object's hold, and bring its bags into line with Fedora."""
    linked = diagnosis.linked
    has_news = follows_absence or diagnosis.has_news
    if job.is_dry_run:
        if has_news:
            yield Report(PENDING, notes=[("changed-in-fedora", "would be read again from Fedora")])
        return
    is_run = not diagnosis.observation.mark.has_changes
    holds.release(job.root, linked.stored.address)
    policy = replace(_TRUSTING, follows_absence=follows_absence, is_run=is_run)
    done = reconcile(linked, diagnosis.observation, policy)
    if has_news:
        note = ("recovered", "the store was brought forward from Fedora")
        yield Report(RECOVERED, int(bool(done.version)), notes=[note])


def _describe(plan: ReplayPlan, what: str) -> Iterator[Report]:
    yield Report(PENDING, notes=[(FEDORA_BEHIND, what), *_remarks(plan)])


def _remarks(plan: ReplayPlan) -> list[Note]:
    notes = []
    if plan.conflicts:
        paths = ", ".join(f"/{key}" for key in plan.conflicts)
        kept = "Fedora's change stays there, and the store's is in the version"
        notes.append(("changed-in-both", f"{paths} changed in Fedora too. {kept} {plan.version}"))
    if plan.why_closed:
        notes.append(("closed", f"{plan.why_closed}. It is closed to the public: check its rights"))
    return notes


# --- 3. Writing into Fedora


def _planned(job: Job) -> Iterator[tuple[LinkedObject, Hold, ReplayPlan]]:
    """Yield each object inside FEDORA_URL whose hold has a plan."""
    for address, hold in holds.all_holds(job.root):
        owner = FedoraPath.listed(hold.owner)
        if hold.replay and owner.is_inside(job.fedora.base):
            yield job.linked(owner, at(job.root, address)), hold, ReplayPlan(**hold.replay)


def _replay_all(run: Run, job: Job, catalogue: Catalogue) -> Iterator[Outcome]:
    """Write every prepared object into Fedora, and finish those that did not fail."""
    for linked, _, plan in _planned(job):
        if plan.is_prepared:
            files = linked.files_by_binary(linked.head())
            catalogue.add_object(linked.stored, plan.why_closed, files, plan.deleted_in_fedora)
    catalogue.finish()
    for outcome in write_into_fedora(run, job, catalogue):
        if outcome.failure:
            yield replace(outcome, notes=[])
            if outcome.failure.code != "not-set":  # that would be refused again and again
                catalogue.give_up(outcome.id)
    owners = (
        linked.owner
        for linked, _, plan in _planned(job)
        if plan.is_prepared and not catalogue.has_given_up(linked.id)
    )
    yield from run.each(partial(_finish, job), owners)


def _finish(job: Job, owner: FedoraPath) -> Outcome:
    return persevere(job, job.id_of(owner), partial(_finishing, job, owner))


def _finishing(job: Job, owner: FedoraPath) -> Iterator[Report]:
    """Reconcile a replayed object and release its hold, unless a write to it was lost."""
    linked = job.linked(owner, locate(job.root, job.id_of(owner)))
    with step("recover"), linked.lock():
        hold = holds.read(job.root, linked.stored.address)
        plan = ReplayPlan.of(job.root, linked.stored)
        if not hold or not plan:
            yield Report(EMPTY)  # another recovery has finished it
            return
        replay.delete_snapshots(linked, plan)
        if plan.why_closed:
            replay.close(linked)
        head = linked.head()
        notes = [("recovered", "Fedora was brought forward from the bags"), *_remarks(plan)]
        yield Report(RECOVERED, notes=notes if head else [])
        if hold.code == LOST_WRITE:
            holds.place(job.root, linked.stored.address, replace(hold, replay=None))
            raise loss_error(hold)
        reconcile(linked, policy=_TRUSTING)
        holds.release(job.root, linked.stored.address)
