"""Recovery with Fedora, part 2: reconciling an object, naming its loss, or planning a replay."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial

from filestore import times
from filestore.codes import Note
from filestore.reconcile.comparison import (
    CLOCK_SLACK,
    FEDORA_BEHIND,
    LOST_WRITE,
    MISSING_IN_FEDORA,
    STORE_BEHIND,
    Setback,
)
from filestore.reconcile.holding import hold_for
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.losses import record_loss
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.reconciler import Policy, reconcile
from filestore.reconcile.relinking.relink import finish_relinking
from filestore.store import holds
from filestore.store.holds import Hold
from migrate.job import Job
from migrate.rebuild.replay_plan import ReplayPlan
from migrate.recover import histories, replay
from migrate.recover.accepting import accept_lost_files, loss_error
from migrate.recover.comparing import Case
from migrate.recover.diagnosis import Diagnosis, diagnose, plan_replay
from migrate.results.outcomes import EMPTY, PENDING, RECOVERED, Outcome, Report, step
from migrate.runner.attempts import with_retries

TRUSTING = Policy(follows_tombstones=True, trusts_fedora=True)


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


def decide_case(job: Job, circumstances: Circumstances, case: Case) -> Outcome:
    """Decide one object's case, retrying after a transient fault, and return the outcome."""
    return with_retries(job, job.id_of(case.owner), partial(_deciding, job, circumstances, case))


@step("recover")
def _deciding(job: Job, circumstances: Circumstances, case: Case) -> Iterator[Report]:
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
                _refuse_loss(job, linked, _hold_for_losses(linked, lost, lost_version) or hold)
            if job.is_dry_run:
                yield Report(PENDING, notes=[("lost", "its loss would be recorded")])
                return
            detail = accept_lost_files(diagnosis, lost_version, circumstances.author)
            yield Report(RECOVERED, notes=[("lost", f"the loss is recorded: {detail}")])
            holds.release(root, stored.address)
            hold = None
            diagnosis = diagnose(linked, also)
        yield from _bring_forward(job, circumstances, diagnosis, hold)


def follow_side_effects(job: Job, case: Case) -> Outcome:
    """Bring an object's bags into line with what the writing of other objects did to it.

    In a restored Fedora two objects can share a resource, such as an access list.
    """

    def reports() -> Iterator[Report]:
        yield Report(EMPTY)
        linked = job.halves.at(case.owner)
        if not linked:
            return
        with step("recover"), linked.lock():
            if not linked.head() or holds.read(job.root, linked.stored.address):
                return
            diagnosis = diagnose(linked)
            if diagnosis.has_news and not diagnosis.comparison.setbacks:
                yield from _reconcile_from_fedora(job, diagnosis, follows_absence=False)

    return with_retries(job, job.id_of(case.owner), reports)


def _hold_for_losses(linked: LinkedObject, lost: list[Setback], lost_version: int) -> Hold | None:
    """Return a hold that names each file that is missing now, or None if no link shows one.

    An earlier hold may name a file that a replica has since given back.
    """
    if not lost:
        return None
    hold = hold_for(linked, lost)
    others = "".join(f" Also: {setback}" for setback in lost[1:])
    return replace(
        hold, reason=hold.reason + others, lost_version=max(hold.lost_version, lost_version)
    )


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
    policy = replace(TRUSTING, follows_absence=follows_absence, is_run=is_run)
    done = reconcile(linked, diagnosis.observation, policy)
    if has_news:
        note = ("recovered", "the store was brought forward from Fedora")
        yield Report(RECOVERED, int(bool(done.version)), notes=[note])


def _describe(plan: ReplayPlan, what: str) -> Iterator[Report]:
    yield Report(PENDING, notes=[(FEDORA_BEHIND, what), *notes_on_plan(plan)])


def notes_on_plan(plan: ReplayPlan) -> list[Note]:
    """Return the notes that tell the user of a plan's conflicts, and of a closed object."""
    notes = []
    if plan.conflicts:
        paths = ", ".join(f"/{key}" for key in plan.conflicts)
        kept = "Fedora's change stays there, and the store's is in the version"
        notes.append(("changed-in-both", f"{paths} changed in Fedora too. {kept} {plan.version}"))
    if plan.why_closed:
        notes.append(("closed", f"{plan.why_closed}. It is closed to the public: check its rights"))
    return notes
