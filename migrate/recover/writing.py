"""Recovery with Fedora, part 3: writing the planned objects into Fedora from their bags."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from filestore.fedora.paths import FedoraPath
from filestore.reconcile.comparison import (
    LOST_WRITE,
)
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.reconciler import reconcile
from filestore.store import holds
from filestore.store.holds import Hold
from filestore.store.lookup import at, locate
from migrate.job import Job
from migrate.rebuild.catalogue import Catalogue
from migrate.rebuild.procedure import write_into_fedora
from migrate.rebuild.replay_plan import ReplayPlan
from migrate.recover import replay
from migrate.recover.accepting import loss_error
from migrate.recover.deciding import TRUSTING, notes_on_plan
from migrate.results.outcomes import EMPTY, RECOVERED, Outcome, Report, step
from migrate.runner.attempts import with_retries
from migrate.runner.run import Run


def _planned(job: Job) -> Iterator[tuple[LinkedObject, Hold, ReplayPlan]]:
    """Yield each object inside FEDORA_URL whose hold has a plan."""
    for address, hold in holds.all_holds(job.root):
        owner = FedoraPath.listed(hold.owner)
        if hold.replay and owner.is_inside(job.fedora.base):
            yield job.linked(owner, at(job.root, address)), hold, ReplayPlan(**hold.replay)


def replay_all(run: Run, job: Job, catalogue: Catalogue) -> Iterator[Outcome]:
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
    return with_retries(job, job.id_of(owner), partial(_finishing, job, owner))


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
        notes = [("recovered", "Fedora was brought forward from the bags"), *notes_on_plan(plan)]
        yield Report(RECOVERED, notes=notes if head else [])
        if hold.code == LOST_WRITE:
            holds.place(job.root, linked.stored.address, replace(hold, replay=None))
            raise loss_error(hold)
        reconcile(linked, policy=TRUSTING)
        holds.release(job.root, linked.stored.address)
