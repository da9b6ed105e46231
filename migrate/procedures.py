"""What each command does with one object.

A procedure yields what its steps found as it goes, so that a failure loses none of it.
"""

from collections.abc import Callable, Generator, Iterator

from filestore.errors import ConflictError
from filestore.reconcile.links import fedora_lock
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.job import LiveObject
from migrate.locks import FedoraLock, one_run_at_a_time
from migrate.outcomes import EMPTY, MIGRATED, ROLLED_BACK, Report
from migrate.sources.contract import SourceObject
from migrate.steps.copy import copy_from_fedora, inbox_for
from migrate.steps.describe import prove_description
from migrate.steps.foresee import foresee_copy, foresee_downloads, foresee_relink
from migrate.steps.prove import Proof, links_since, prove
from migrate.steps.reconcile import reconcile_files, wait_until_clean
from migrate.steps.relink import plan, refuse_if_unsafe, relink
from migrate.steps.survey import Found, survey, survey_for_rollback
from migrate.steps.verify import compare, look_at_fedora

# After this many surveys that found something new, writers wait while small files are copied.
_POLITE_ROUNDS, _ROUNDS = 4, 30


def migrate(
    item: LiveObject, before_relinking: Callable[[Found], None] | None = None
) -> Iterator[Report]:
    """Nothing in Fedora is changed until every byte that it holds was read back from our disk."""
    host = item.job.settings.host
    with one_run_at_a_time(item.job.root, item.stored), FedoraLock(item) as lock:
        found = yield from _copy_and_prove(item, lock, survey, host)
        if before_relinking:
            before_relinking(found)
        yield relink(item, found, host, MIGRATED)
        yield reconcile_files(item, found)


def roll_back(item: LiveObject) -> Iterator[Report]:
    with one_run_at_a_time(item.job.root, item.stored), FedoraLock(item) as lock:
        found = yield from _copy_and_prove(item, lock, survey_for_rollback, None)
        yield relink(item, found, None, ROLLED_BACK)


def copy_only(item: LiveObject) -> Iterator[Report]:
    root, found = item.job.root, None
    with one_run_at_a_time(root, item.stored), inbox_for(root, item.stored, item.id) as inbox:
        with FedoraLock(item) as lock:
            for _ in _rounds(item, lock):
                found = survey(item, found)
                yield found.report
                if report := copy_from_fedora(found, inbox, lock):
                    yield report
                    links = list(links_since(item.stored, found.newest))
                    break
        prove(root, item.stored, links)


def _copy_and_prove(
    item: LiveObject,
    lock: FedoraLock,
    look: Callable[[LiveObject, Found | None], Found],
    host: str | None,
) -> Generator[Report, None, Found]:
    """Returns a survey that found nothing to copy or prove, with the lock held ever since."""
    found, proof = None, Proof(item)
    with inbox_for(item.job.root, item.stored, item.id) as inbox:
        for _ in _rounds(item, lock):
            found = look(item, found)
            yield found.report
            if not (report := copy_from_fedora(found, inbox, lock)):
                continue
            yield report
            copied = found.matched() if report.versions else found
            tasks = plan(copied, host)
            if links := proof.lacking(found.newest, tasks):
                with lock.released_for(sum(link.file.size for link in links)):
                    proof.add(links, tasks)
                    refuse_if_unsafe(item.job, tasks)
                    item.job.host.require_files(item.stored, tasks)
            if not lock.was_released:
                break
    return copied


def _rounds(item: LiveObject, lock: FedoraLock) -> Iterator[int]:
    for number in range(_ROUNDS):
        lock.is_polite, lock.was_released = number < _POLITE_ROUNDS, False
        yield number
    raise ConflictError(f"{item.owner.path} gets new files faster than they are copied.", "changed")


def dry_run(item: LiveObject, and_relink: bool = True) -> Iterator[Report]:
    with FedoraLock(item, shared=True):
        found = survey(item)
        to_follow = reconcile_files(item, found, dry_run=True) if and_relink else Report()
    yield from (found.report, found.oddities, to_follow)
    foresee_downloads(found)
    yield foresee_copy(item.stored, found.versions)
    if and_relink:
        yield foresee_relink(found, item.job.settings.host)


def dry_roll_back(item: LiveObject) -> Iterator[Report]:
    with FedoraLock(item, shared=True):
        found = survey_for_rollback(item)
    yield from (found.report, found.oddities)
    yield foresee_copy(item.stored, found.versions)
    yield foresee_relink(found, None)


def verify(item: LiveObject) -> Iterator[Report]:
    wait_until_clean(item.linked)
    with FedoraLock(item, shared=True):
        found = survey(item, is_strict=False)
        seen = look_at_fedora(found)
    yield found.report._replace(notes=())
    yield from compare(found, seen)


def copy_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    stored = locate(root, item.id)
    with one_run_at_a_time(root, stored), inbox_for(root, stored, item.id) as inbox:
        stored.refuse_if_purged()
        newest = stored.newest_number()
        versions, report = item.survey(stored)
        yield report._replace(result=None if versions or newest else EMPTY)
        inbox.receive(versions)
        with root.lock(fedora_lock(stored)):
            yield inbox.commit(versions, newest)
        prove(root, stored, links_since(stored, newest))
        prove_description(root, stored, versions)


def dry_run_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    stored = locate(root, item.id)
    stored.refuse_if_purged()
    versions, report = item.survey(stored)
    yield report._replace(result=None if versions or stored.newest_number() else EMPTY)
    yield foresee_copy(stored, versions)
