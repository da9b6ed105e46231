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
from migrate.results.outcomes import EMPTY, MIGRATED, ROLLED_BACK, Report
from migrate.sources.contract import SourceObject
from migrate.steps.copy import copy_from_fedora, inbox_for
from migrate.steps.describe import prove_description
from migrate.steps.estimate import estimate_copy, estimate_relink, require_downloadable
from migrate.steps.prove import Proof, files_added_since, prove
from migrate.steps.reconcile import reconcile_files, wait_until_clean
from migrate.steps.relink import plan, refuse_if_unsafe, relink
from migrate.steps.survey import Found, survey, survey_for_rollback
from migrate.steps.verify import compare, look_at_fedora

# After this many surveys that found something new, writers wait while small files are copied.
_POLITE_ROUNDS, _ROUNDS = 4, 30


def migrate(
    item: LiveObject, before_relinking: Callable[[Found], None] | None = None
) -> Iterator[Report]:
    """Copy, prove and relink one object.

    Nothing in Fedora is changed until every byte that it holds was read back from our disk.
    """
    host = item.job.settings.host
    with one_run_at_a_time(item.job.root, item.stored), FedoraLock(item) as lock:
        surveyed = yield from _copy_and_prove(item, lock, survey, host)
        if before_relinking:
            before_relinking(surveyed)
        yield relink(item, surveyed, host, MIGRATED)
        yield reconcile_files(item, surveyed)


def roll_back(item: LiveObject) -> Iterator[Report]:
    """Put an object's bytes back into Fedora, first copying whatever that would overwrite."""
    with one_run_at_a_time(item.job.root, item.stored), FedoraLock(item) as lock:
        surveyed = yield from _copy_and_prove(item, lock, survey_for_rollback, None)
        yield relink(item, surveyed, None, ROLLED_BACK)


def copy_only(item: LiveObject) -> Iterator[Report]:
    """Copy and prove one object, and change nothing in Fedora."""
    root, surveyed = item.job.root, None
    with one_run_at_a_time(root, item.stored), inbox_for(root, item.stored, item.id) as inbox:
        with FedoraLock(item) as lock:
            for _ in _rounds(item, lock):
                surveyed = survey(item, surveyed)
                yield surveyed.report
                if report := copy_from_fedora(surveyed, inbox, lock):
                    yield report
                    file_refs = list(files_added_since(item.stored, surveyed.newest))
                    break
        prove(root, item.stored, file_refs)


def _copy_and_prove(
    item: LiveObject,
    lock: FedoraLock,
    look: Callable[[LiveObject, Found | None], Found],
    host: str | None,
) -> Generator[Report, None, Found]:
    """Copy and prove until nothing is left, and return a survey that is still current.

    The lock has been held ever since that survey.
    """
    surveyed, proof = None, Proof(item)
    with inbox_for(item.job.root, item.stored, item.id) as inbox:
        for _ in _rounds(item, lock):
            surveyed = look(item, surveyed)
            yield surveyed.report
            if not (report := copy_from_fedora(surveyed, inbox, lock)):
                continue
            yield report
            copied = surveyed.matched() if report.versions else surveyed
            tasks = plan(copied, host)
            if file_refs := proof.lacking(surveyed.newest, tasks):
                with lock.released_for(sum(file_ref.file.size for file_ref in file_refs)):
                    proof.add(file_refs, tasks)
                    refuse_if_unsafe(item.job, tasks)
                    item.job.host.require_files(item.stored, tasks)
            if not lock.was_released:
                break
    return copied


def _rounds(item: LiveObject, lock: FedoraLock) -> Iterator[int]:
    """Yield once for each try at catching up with writers. Raise if the tries run out."""
    for number in range(_ROUNDS):
        lock.is_polite, lock.was_released = number < _POLITE_ROUNDS, False
        yield number
    raise ConflictError(f"{item.owner.path} gets new files faster than they are copied.", "changed")


def dry_run(item: LiveObject, *, and_relink: bool = True) -> Iterator[Report]:
    """Report what `migrate` would do; or without `and_relink`, what `copy_only` would."""
    with FedoraLock(item, shared=True):
        surveyed = survey(item)
        to_reconcile = reconcile_files(item, surveyed, dry_run=True) if and_relink else Report()
    yield from (surveyed.report, surveyed.oddities, to_reconcile)
    require_downloadable(surveyed)
    yield estimate_copy(item.stored, surveyed.versions)
    if and_relink:
        yield estimate_relink(surveyed, item.job.settings.host)


def dry_roll_back(item: LiveObject) -> Iterator[Report]:
    """Report what `roll_back` would do."""
    with FedoraLock(item, shared=True):
        surveyed = survey_for_rollback(item)
    yield from (surveyed.report, surveyed.oddities)
    yield estimate_copy(item.stored, surveyed.versions)
    yield estimate_relink(surveyed, None)


def verify(item: LiveObject) -> Iterator[Report]:
    """Check one object in Fedora, on the disk and at its URLs. Nothing is changed."""
    wait_until_clean(item.linked)
    with FedoraLock(item, shared=True):
        surveyed = survey(item, is_strict=False)
        seen = look_at_fedora(surveyed)
    yield surveyed.report._replace(notes=())
    yield from compare(surveyed, seen)


def copy_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    """Copy and prove one object of an offline source."""
    stored = locate(root, item.id)
    with one_run_at_a_time(root, stored), inbox_for(root, stored, item.id) as inbox:
        stored.refuse_if_purged()
        newest = stored.newest_number()
        versions, report = item.survey(stored)
        yield report._replace(result=None if versions or newest else EMPTY)
        inbox.receive(versions)
        with root.lock(fedora_lock(stored)):
            yield inbox.commit(versions, newest)
        prove(root, stored, files_added_since(stored, newest))
        prove_description(root, stored, versions)


def dry_run_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    """Report what `copy_offline` would do."""
    stored = locate(root, item.id)
    stored.refuse_if_purged()
    versions, report = item.survey(stored)
    yield report._replace(result=None if versions or stored.newest_number() else EMPTY)
    yield estimate_copy(stored, versions)
