"""What each command does with one object.

A procedure yields what its steps found as it goes, so that a failure loses none of it.
"""

from collections.abc import Iterator

from filestore.linking.links import fedora_lock
from filestore.store.lookup import locate
from filestore.store.root import Root
from migrate.job import LiveObject
from migrate.outcomes import EMPTY, MIGRATED, PENDING, ROLLED_BACK, Report
from migrate.sources.contract import SourceObject
from migrate.steps.copy import copy, copy_from_fedora, tally
from migrate.steps.prove import links_since, prove, prove_or_mend
from migrate.steps.relink import plan, refuse_if_unsafe, relink
from migrate.steps.survey import oddities, survey, survey_for_rollback
from migrate.steps.verify import compare


def migrate(item: LiveObject) -> Iterator[Report]:
    """Nothing in Fedora is changed until every byte that it holds was read back from our disk."""
    with item.job.root.lock(fedora_lock(item.stored)):
        found = survey(item)
        yield found.report
        copied, report = copy_from_fedora(item, found)
        yield report
        tasks, report = plan(item, copied, item.job.settings.host)
        yield report
        prove_or_mend(item, found.newest, tasks)
        refuse_if_unsafe(item, tasks)
        yield relink(item, copied, tasks, MIGRATED)


def copy_only(item: LiveObject) -> Iterator[Report]:
    with item.job.root.lock(fedora_lock(item.stored)):
        found = survey(item)
        yield found.report
        yield copy_from_fedora(item, found)[1]
        prove_or_mend(item, found.newest, [])


def roll_back(item: LiveObject) -> Iterator[Report]:
    with item.job.root.lock(fedora_lock(item.stored)):
        found = survey_for_rollback(item)
        yield found.report
        copied, report = copy_from_fedora(item, found)
        yield report
        tasks, report = plan(item, copied, None)
        yield report
        prove_or_mend(item, found.newest, tasks)
        refuse_if_unsafe(item, tasks)
        yield relink(item, copied, tasks, ROLLED_BACK)


def dry_run(item: LiveObject, and_relink: bool = True) -> Iterator[Report]:
    found = survey(item)
    yield from (found.report, tally(found.versions), oddities(found))
    if and_relink:
        tasks, report = plan(item, found, item.job.settings.host)
        yield report._replace(result=PENDING if tasks else None)


def dry_roll_back(item: LiveObject) -> Iterator[Report]:
    found = survey_for_rollback(item)
    yield from (found.report, tally(found.versions), oddities(found))
    tasks, report = plan(item, found, None)
    yield report._replace(result=PENDING if tasks else None)


def verify(item: LiveObject) -> Iterator[Report]:
    found = survey(item)
    yield found.report
    yield from compare(item, found)


def copy_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    stored = locate(root, item.id)
    with root.lock(fedora_lock(stored)):
        stored.refuse_if_purged()
        newest = stored.newest_number()
        versions, notes = item.survey(stored)
        yield Report(None if versions or newest else EMPTY, notes=notes)
        yield copy(versions, root, stored, item.id, newest)
        prove(stored, links_since(stored, newest))


def dry_run_offline(root: Root, item: SourceObject) -> Iterator[Report]:
    stored = locate(root, item.id)
    stored.refuse_if_purged()
    versions, notes = item.survey(stored)
    yield Report(None if versions or stored.newest_number() else EMPTY, notes=notes)
    yield tally(versions)
