"""One object of a live Fedora, migrated or rolled back."""

import re
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from urllib.parse import quote

from filestore.config import Settings
from filestore.errors import DamageError, FilestoreError
from filestore.fedora import layout
from filestore.fedora.connect import connect
from filestore.fedora.links import Link, fedora_lock
from filestore.fedora.server import Fedora, Resource
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate import model
from migrate.confirm import Host, confirm
from migrate.copy import copy, tally
from migrate.journal import Journal, close_journal, plan_for, read_journal, write_journal
from migrate.model import Outcome, costing_one_object
from migrate.prove import links_since, mend_from_source, prove
from migrate.relink import Relinker
from migrate.survey import Target, open_state, resolve, survey
from migrate.timeline import Binary, Timeline

_PASSING = {
    "timeout",
    "connection-broke",
    "fedora-error",
    "unreachable",
    "stream-broke",
    "changed",
    "conflict",
}
_PAUSES = (0.3, 1.5)


@dataclass(frozen=True)
class Job:
    """What a run was asked to do. Sent to each worker, which connects for itself."""

    settings: Settings
    timeout: float
    dry_run: bool = False
    copy_only: bool = False
    rollback: bool = False
    rehost: bool = False
    relink_unproved: bool = False
    binary_directory: str | None = None

    @property
    def fedora(self) -> Fedora:
        return _connection(self.settings, self.timeout)

    @property
    def host(self) -> Host:
        return _host(self.settings, self.timeout)

    @property
    def root(self) -> Root:
        return shared_root(self.settings.require_root(), self.settings.store_id)


@lru_cache(4)
def _connection(settings: Settings, timeout: float) -> Fedora:
    return connect(settings, timeout, shared_root(settings.require_root(), settings.store_id))


_host = lru_cache(4)(Host)
shared_root = lru_cache(4)(Root)
Procedure = Callable[[Job, Resource, StoredObject, Outcome], None]


def attempt(procedure: Procedure, job: Job, target: Target) -> Outcome:
    """Run a procedure on one object. After a passing fault, start it again from the survey."""
    versions = size = 0
    for pause in (*_PAUSES, None):
        outcome = Outcome(target.id, versions=versions, size=size, asked_as=target.id)
        with costing_one_object(outcome):
            owner = resolve(job.fedora, target)
            outcome.id = layout.id_of(owner.path)
            procedure(job, owner, locate(job.root, outcome.id), outcome)
        code = outcome.failure.code if outcome.failure else None
        # A mismatch may be a write between survey and download, which one more look tells.
        if pause is None or not (
            code in _PASSING or (code == "digest-mismatch" and pause == _PAUSES[0])
        ):
            break
        versions, size = outcome.versions, outcome.size
        time.sleep(pause)
    if code in _PASSING:
        outcome.is_fatal = _is_down(job)
    if not target.has_nested:
        outcome.nested = []
    return outcome


def _is_down(job: Job) -> bool:
    try:
        job.fedora.look(job.fedora.base)
    except FilestoreError:
        return True
    return False


def migrate(job: Job, owner: Resource, stored: StoredObject, outcome: Outcome) -> None:
    """Nothing in Fedora is changed until every byte that it holds was read back from our disk."""
    with nullcontext() if job.dry_run else job.root.lock(fedora_lock(stored)):
        binaries, outcome.nested = survey(job.fedora, owner)
        if not binaries:
            outcome.result = model.EMPTY
            return
        journal = read_journal(stored)
        newest = _copy_what_is_new(job, owner, stored, binaries, journal, outcome)
        relinkers = [] if job.copy_only else _relinkers(job, stored, binaries, journal, outcome)
        if job.dry_run:
            outcome.result = model.PENDING if outcome.versions or relinkers else model.UNCHANGED
            return
        outcome.step = "prove"
        _prove(job, stored, newest, relinkers)
        if relinkers:
            outcome.step = "relink"
            _refuse_if_unsafe(job, stored, relinkers)
            plans = {layout.key_of(each.binary.path): each.plan for each in relinkers}
            write_journal(job.root, stored, owner.path, Journal(job.rollback, plans))
        for relinker in relinkers:
            outcome.step = "relink"
            relinker.relink()
            outcome.step = "confirm"
            confirm(relinker)
        if not job.copy_only:
            close_journal(job.root, stored)
        if relinkers or (journal and not job.copy_only):
            outcome.result = model.ROLLED_BACK if job.rollback else model.MIGRATED
        elif outcome.versions:
            outcome.result = model.COPIED


def _copy_what_is_new(
    job: Job,
    owner: Resource,
    stored: StoredObject,
    binaries: list[Binary],
    journal: Journal | None,
    outcome: Outcome,
) -> int:
    """Returns the version that the object had before."""
    fedora, is_rolling_back = job.fedora, bool(journal and journal.is_rollback)
    timeline = Timeline(stored, owner.path, binaries)
    lacking = timeline.match(is_rolling_back)
    if job.rollback:
        lacking = {
            each.role: lacking[each.role] if _would_be_overwritten(each, journal) else []
            for each in binaries
        }
    system = "Fedora 4" if fedora.has_labels else "Fedora 6"
    steps = timeline.steps(
        lacking, fedora.http.origin, system, partial(open_state, fedora, job.binary_directory)
    )
    if job.dry_run:
        tally(steps, outcome)
        _note_oddities(binaries, outcome)
    elif steps:
        outcome.step = "copy"
        copy(steps, job.root, stored, outcome, timeline.newest)
        Timeline(stored, owner.path, binaries).match(is_rolling_back)
    return timeline.newest


def _would_be_overwritten(binary: Binary, journal: Journal | None) -> bool:
    """Whether a rollback would rewrite a state that only Fedora holds, and must copy it first."""
    is_rewriting = bool(journal and layout.key_of(binary.path) in journal.plans)
    for state in binary.states:
        is_rewriting |= bool(state.external_url and state.label in binary.links)
        if is_rewriting and not state.external_url and state.label not in binary.links:
            return True
    return False


def _note_oddities(binaries: list[Binary], outcome: Outcome) -> None:
    for binary in binaries:
        if binary.snapshots and not binary.current.holds_the_same(binary.snapshots[-1]):
            outcome.note(
                "unversioned-change", f"{binary.path} differs from its last snapshot; both are kept"
            )
        if binary.current.size == 0 and not binary.current.external_url:
            outcome.note("empty-file", f"{binary.path} has no bytes")


def _relinkers(
    job: Job,
    stored: StoredObject,
    binaries: list[Binary],
    journal: Journal | None,
    outcome: Outcome,
) -> list[Relinker]:
    """One for each binary that Fedora does not yet hold as it should."""
    fedora, host = job.fedora, None if job.rollback else job.settings.host
    relinkers = []
    for binary in binaries:
        for state in binary.foreign:
            if (state.external_url or "").startswith(
                f"{job.settings.host}/{quote(stored.address)}/versions/"
            ):
                raise DamageError(
                    f"{state.path} points to {state.external_url}, which the store lacks."
                    " Is this the right store? If so, restore the object from a replica.",
                    "missing-from-store",
                )
            outcome.note(
                "external",
                f"{state.path} points to {state.external_url}, so its binary was left alone",
            )
        if binary.foreign:
            continue
        earlier = journal.plans.get(layout.key_of(binary.path)) if journal else None
        relinker = Relinker(
            fedora, stored, host, binary, plan_for(binary, earlier, fedora.has_labels)
        )
        if not relinker.is_finished():
            relinkers.append(relinker)
        if (
            not fedora.has_labels
            and not job.rollback
            and any(not each.external_url for each in binary.snapshots)
        ):
            outcome.note(
                "bytes-remain", "Fedora 6 cannot delete mementos, so their bytes remain there"
            )
    return relinkers


def _goals(relinker: Relinker) -> list[Link]:
    return [relinker.link(goal) for goal in (*relinker.outstanding(), relinker.plan.current)]


def _prove(job: Job, stored: StoredObject, newest: int, relinkers: list[Relinker]) -> None:
    """What was just copied, and what Fedora is about to let go of, whenever that was copied."""
    links = [*links_since(stored, newest), *(link for each in relinkers for link in _goals(each))]
    try:
        prove(stored, links)
    except DamageError:
        openers = {
            each.binary.links[state.label].file.sha256: partial(job.fedora.download, state)
            for each in relinkers
            for state in each.binary.states
            if not state.external_url and state.label in each.binary.links
        }
        mend_from_source(job.root, stored, openers)
        prove(stored, links)


def _refuse_if_unsafe(job: Job, stored: StoredObject, relinkers: list[Relinker]) -> None:
    for relinker in relinkers:
        for goal in relinker.outstanding():
            if not re.fullmatch(r"[!-\xff]([ -\xff]*[!-\xff])?", goal.label or ""):
                raise FilestoreError(
                    f"The label {goal.label!r} could not be made again over HTTP,"
                    " so Fedora is untouched.",
                    "bad-label",
                )
        if job.rollback:
            continue
        for state in relinker.binary.states:
            if not state.external_url and not state.digests and not job.relink_unproved:
                raise FilestoreError(
                    f"{state.path} was copied, but Fedora has no digest to prove it by."
                    " To relink it all the same, pass --relink-unproved.",
                    "unproved",
                )
            if (
                state.external_url
                and not state.external_url.startswith(f"{job.settings.host}/")
                and not job.rehost
            ):
                raise FilestoreError(
                    f"{state.path} points to {state.external_url}, and REPOSITORY_FILESTORE_HOST is"
                    f" {job.settings.host}. If the host has changed, pass --rehost.",
                    "other-host",
                )
        for link in {(link.version, link.file.path): link for link in _goals(relinker)}.values():
            job.host.require_file(stored, link)
