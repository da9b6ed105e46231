"""A whole rebuild: every resource is made, and then each object's are filled."""

from collections.abc import Iterable, Iterator
from functools import partial

from filestore.linking import gateways
from migrate.attempts import persevere
from migrate.job import Job
from migrate.outcomes import Outcome
from migrate.rebuild.catalogue import Catalogue, Entry
from migrate.rebuild.steps import create, fill
from migrate.run import Run


def rebuild_all(
    run: Run, job: Job, catalogue: Catalogue, unreadable: Iterable[Outcome]
) -> Iterator[Outcome]:
    fedora = job.fedora
    gateways.note_rebuilt(job.root, fedora.base, catalogue.old_base)
    if not fedora.has(fedora.base) and not catalogue.entry_at(fedora.base):
        fedora.make_container(fedora.base, [])
    yield from run.each(partial(_create, job), unreadable)
    for level in catalogue.levels():
        for outcome in run.each(partial(_create, job), level):
            if outcome.failure:
                catalogue.give_up(outcome.id)
                yield outcome
            elif outcome.owner:
                catalogue.note_made(outcome.id)
    yield from run.each(partial(_fill, job), catalogue.objects())


def _create(job: Job, entry: Entry) -> Outcome:
    return persevere(job, entry.object_id, partial(create, job, entry))


def _fill(job: Job, entries: list[Entry]) -> Outcome:
    return persevere(job, entries[0].object_id, partial(fill, job, entries))
