"""Taking one object through a procedure, at the cost of that object alone if it fails."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from filestore import codes
from filestore.errors import FilestoreError, GoneError, NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.inputs.config import Settings
from filestore.reconcile import marks
from filestore.reconcile.links import origin_key
from filestore.reconcile.tenants import tenancy_of
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.job import Job, LiveObject, shared_root
from migrate.results.outcomes import COPIED, EMPTY, UNCHANGED, Outcome, Report, recording_failure
from migrate.runner.walk import Kind, Target, resolve
from migrate.sources.contract import SourceObject

#: Takes a resource, and whether it has binaries.
MetadataStep = Callable[[Job, FedoraPath, bool], Report]
_PAUSES = (0.3, 1.5)


class Procedure(NamedTuple):
    """What a command does with each kind of target. It passes over those that have None."""

    in_fedora: Callable[[LiveObject], Iterator[Report]]
    only_in_store: Callable[[Job, str], Iterator[Report]] | None = None
    plain_container: Callable[[Job, Target], Iterator[Report]] | None = None


class SourceProcedure(NamedTuple):
    """What a command does with the objects of an offline source."""

    alone: Callable[[Root, SourceObject], Iterator[Report]]
    #: Is offered a group first, and returns the outcomes of those that it took, by position.
    together: Callable[[Root, Sequence[SourceObject]], dict[int, Outcome]] | None = None


def then(procedure: Procedure, step: MetadataStep) -> Procedure:
    """Return the procedure with `step` added, for the RDF of each object and container."""
    return procedure._replace(
        in_fedora=partial(_object_then, procedure.in_fedora, step),
        plain_container=partial(_container_then, procedure.plain_container, step),
    )


def _object_then(
    first: Callable[[LiveObject], Iterator[Report]], step: MetadataStep, item: LiveObject
) -> Iterator[Report]:
    result, has_binaries = UNCHANGED, False
    for report in first(item):
        result = report.result or result
        has_binaries = has_binaries or bool(report.owner)
        yield report
    report = step(item.job, item.owner.path, has_binaries)
    yield report if result in (EMPTY, UNCHANGED) else report._replace(result=None)


def _container_then(
    first: Callable[[Job, Target], Iterator[Report]] | None,
    step: MetadataStep,
    job: Job,
    target: Target,
) -> Iterator[Report]:
    assert isinstance(target.name, FedoraPath)
    if first:
        yield from first(job, target)
    else:
        yield Report(EMPTY)
    has_binaries = False
    yield step(job, target.name, has_binaries)


def attempt(procedure: Procedure, job: Job, target: Target) -> Outcome:
    """Take one target in a live Fedora through a procedure, and return what came of it."""
    outcome = with_retries(job, _id_of(job, target), partial(_reports, procedure, job, target))
    if target.kind not in (Kind.ANY, Kind.DIRTY):
        outcome.nested = ()
    return outcome


def _id_of(job: Job, target: Target) -> str:
    return target.name if isinstance(target.name, str) else job.id_of(target.name)


def with_retries(job: Job, object_id: str, reports: Callable[[], Iterator[Report]]) -> Outcome:
    """Collect an object's reports into an Outcome, starting again after a transient fault.

    Any other error becomes the outcome's failure, and is not raised.
    """
    versions = size = 0
    for pause in (*_PAUSES, None):
        outcome = Outcome(object_id, COPIED if versions else UNCHANGED, versions, size)
        outcome.asked_as = object_id
        with recording_failure(outcome):
            for report in reports():
                outcome.add(report)
        code = outcome.failure.code if outcome.failure else ""
        is_transient = codes.is_transient(code)
        # Either may be a write or a deletion after the survey, which one more look tells.
        needs_another_look = code in ("digest-mismatch", "gone") and pause == _PAUSES[0]
        # A recovery's other workers delete what two objects share, such as an access list.
        is_transient |= job.is_recovery and code in ("gone", "not-found")
        if not pause or not (is_transient or needs_another_look) or _is_silent(job):
            break
        versions, size = outcome.versions, outcome.size
        time.sleep(pause if is_transient else 0)
    if codes.is_transient(code):
        outcome.is_fatal = _is_down(job)
    return outcome


def _reports(procedure: Procedure, job: Job, target: Target) -> Iterator[Report]:
    """Find a target in Fedora, and yield the reports of the part of the procedure that fits."""
    if isinstance(target.name, FedoraPath):
        yield Report(id=job.id_of(target.name, is_writing=True))
    target_id = _id_of(job, target)
    if target.kind is Kind.PLAIN_CONTAINER and procedure.plain_container:
        yield from procedure.plain_container(job, target)
        return
    if target.kind is Kind.ONLY_IN_STORE and procedure.only_in_store:
        yield from procedure.only_in_store(job, target_id)
        return
    try:
        owner = resolve(job.fedora, _in_its_tenant(job, target), _stored_binaries(job, target))
    except NotFoundError as error:
        stored, is_listed = locate(job.root, target_id), not isinstance(target.name, str)
        is_expected = job.withdraw_deleted and stored.newest_number()
        if procedure.only_in_store and (is_expected or marks.read(job.root, stored.address)):
            yield from procedure.only_in_store(job, target_id)
        elif target.kind is Kind.DIRTY or (is_listed and isinstance(error, GoneError)):
            # It was deleted after the walk had listed it.
            only_in_store = procedure.only_in_store
            yield from only_in_store(job, target_id) if only_in_store else [Report(EMPTY)]
        else:
            raise
        return
    object_id = job.id_of(owner.path, is_writing=True)
    yield Report(id=object_id)
    yield from procedure.in_fedora(LiveObject(job, object_id, owner, locate(job.root, object_id)))


def _in_its_tenant(job: Job, target: Target) -> Target:
    """Turn an id into its path, in a store that serves several containers."""
    if isinstance(target.name, str):
        for path in tenancy_of(job.root.path).places_of(job.fedora.base, target.name):
            if job.fedora.has(path):
                return target._replace(name=path)
    return target


def _stored_binaries(job: Job, target: Target) -> Iterator[FedoraPath]:
    """Yield the binaries that the store has of a target. It is only read if they are asked for."""
    stored = locate(job.root, _id_of(job, target))
    head = None if stored.is_purged() else stored.head()
    for key in filter(None, map(origin_key, head.version.files if head else ())):
        yield job.fedora.base.root / key


def _is_silent(job: Job) -> bool:
    try:
        return job.fedora.http.has_given_up
    except FilestoreError:
        return False  # a worker on another machine has yet to connect


def _is_down(job: Job) -> bool:
    try:
        job.fedora.find_at(job.fedora.base)
    except FilestoreError:
        return True
    return False


def attempt_offline(
    procedure: SourceProcedure, settings: Settings, items: Sequence[SourceObject]
) -> list[Outcome]:
    """Take a group of an offline source's objects through a procedure, and return the outcomes.

    After a failure that ends the run, no further object is begun.
    """
    outcomes = {}
    if procedure.together and len(items) > 1:
        outcomes = procedure.together(shared_root(settings), items)
    for position, item in enumerate(items):
        if position in outcomes or any(outcome.is_fatal for outcome in outcomes.values()):
            continue
        outcome = outcomes[position] = Outcome(item.id)
        with recording_failure(outcome):
            for report in procedure.alone(shared_root(settings), item):
                outcome.add(report)
    return [outcomes[position] for position in sorted(outcomes)]
