"""Taking one object through a procedure, at the cost of that object alone if it fails."""

import time
from collections.abc import Callable, Iterator

from filestore.config import Settings
from filestore.errors import FilestoreError
from filestore.fedora import layout
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.job import Job, LiveObject, shared_root
from migrate.outcomes import COPIED, EMPTY, UNCHANGED, Outcome, Report, costing_one_object
from migrate.sources.contract import SourceObject
from migrate.steps.verify import container_snapshots
from migrate.walk import Target, resolve

Procedure = Callable[[LiveObject], Iterator[Report]]
SourceProcedure = Callable[[Root, SourceObject], Iterator[Report]]
FEDORA_FAULTS = ("timeout", "connection-broke", "fedora-error", "unreachable")
_PASSING = (*FEDORA_FAULTS, "stream-broke", "changed", "conflict")
_PAUSES = (0.3, 1.5)


def attempt(procedure: Procedure, job: Job, target: Target) -> Outcome:
    """After a passing fault, the procedure starts again from its survey."""
    if target.is_plain_container:
        return _look_at_container(job, target)
    versions = size = 0
    for pause in (*_PAUSES, None):
        outcome = Outcome(target.id, COPIED if versions else UNCHANGED, versions, size)
        outcome.asked_as = target.id
        with costing_one_object(outcome):
            owner = resolve(job.fedora, target)
            name = outcome.id = layout.id_of(owner.path)
            for report in procedure(LiveObject(job, name, owner, locate(job.root, name))):
                outcome.add(report)
        code = outcome.failure.code if outcome.failure else None
        # A mismatch may be a write between survey and download, which one more look tells.
        needs_another_look = code == "digest-mismatch" and pause == _PAUSES[0]
        if pause is None or not (code in _PASSING or needs_another_look):
            break
        versions, size = outcome.versions, outcome.size
        time.sleep(pause)
    if code in _PASSING:
        outcome.is_fatal = _is_down(job)
    if not target.has_nested:
        outcome.nested = ()
    return outcome


def _look_at_container(job: Job, target: Target) -> Outcome:
    outcome = Outcome(target.id, EMPTY, step="verify")
    with costing_one_object(outcome):
        outcome.notes += container_snapshots(job.fedora, resolve(job.fedora, target).path)
    return outcome


def _is_down(job: Job) -> bool:
    try:
        job.fedora.look(job.fedora.base)
    except FilestoreError:
        return True
    return False


def attempt_offline(procedure: SourceProcedure, settings: Settings, item: SourceObject) -> Outcome:
    outcome = Outcome(item.id)
    with costing_one_object(outcome):
        for report in procedure(shared_root(settings), item):
            outcome.add(report)
    return outcome
