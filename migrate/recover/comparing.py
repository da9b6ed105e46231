"""Recovery with Fedora, part 1: finding the objects whose halves differ. Nothing is written."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from filestore.errors import NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import flags, marks
from filestore.reconcile.comparison import (
    FEDORA_BEHIND,
)
from filestore.reconcile.keepers import objects_keeping, resources_from
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.tenants import is_root
from filestore.store import holds
from filestore.store.lookup import at
from migrate.job import Job
from migrate.recover.diagnosis import diagnose
from migrate.results.outcomes import EMPTY, Outcome, Report
from migrate.runner.attempts import with_retries
from migrate.runner.run import Run


@dataclass(frozen=True)
class Case:
    """An object to look at: its path in Fedora, and a binary by which it was found."""

    owner: FedoraPath
    binary: FedoraPath | None = None


def compare_all(run: Run, job: Job) -> Iterator[Outcome]:
    """Yield a row for each object that differs, or is dirty or held."""
    fedora, root = job.fedora, job.root
    yield from run.each(partial(_compare_stored, job), root.addresses())
    owners = [mark.owner for _, mark in marks.dirty(root)]
    owners += [FedoraPath.listed(hold.owner) for _, hold in holds.all_holds(root) if hold.owner]
    inside = (owner for owner in owners if owner and owner.is_inside(fedora.base))
    yield Outcome("", EMPTY, rows=[_row(Case(owner)) for owner in inside])
    if not run.stopped:
        yield from run.each(partial(_find_unstored, job), children_of_base(job))


def children_of_base(job: Job) -> Iterator[FedoraPath]:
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

    return with_retries(job, stored.id, reports)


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

    return with_retries(job, job.id_of(top), reports)


def _keeps_itself(linked: LinkedObject) -> bool:
    keepers = objects_keeping(linked.halves, linked.owner)
    return any(keeper.owner == linked.owner for keeper in keepers)
