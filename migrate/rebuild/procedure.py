"""A whole rebuild: every resource is made, and then each object's are filled."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from filestore.errors import FedoraError
from filestore.reconcile import flags
from filestore.reconcile.tenants import is_root
from migrate.job import Job
from migrate.rebuild.catalogue import Catalogue, Entry
from migrate.rebuild.steps import create, fill
from migrate.results.outcomes import Outcome
from migrate.runner.attempts import with_retries
from migrate.runner.run import Run


def rebuild_all(
    run: Run, job: Job, catalogue: Catalogue, unreadable: Iterable[Outcome]
) -> Iterator[Outcome]:
    """Fill an empty Fedora. Until that is over, nothing takes what Fedora has for the truth."""
    flags.note_rebuilt(job.root, job.fedora.base, catalogue.old_base)
    flags.keep_metadata(job.root)
    flags.begin_rebuild(job.root, job.fedora)
    yield from run.each(partial(_create, job), unreadable)
    yield from write_into_fedora(run, job, catalogue)
    if not run.stopped:
        flags.end_rebuild(job.root, job.fedora)


def write_into_fedora(run: Run, job: Job, catalogue: Catalogue) -> Iterator[Outcome]:
    """Make each resource of the catalogue that Fedora lacks, and then fill each object's."""
    fedora = job.fedora
    bases = catalogue.containers() if is_root(fedora.base) else [fedora.base]
    for base in bases:
        if not fedora.has(base) and not catalogue.entry_at(base):
            with suppress(FedoraError):  # Fedora 6 will not make what is a step in other paths
                fedora.make_container(base, [])
    for level in catalogue.levels():
        for outcome in run.each(partial(_create, job), level):
            if outcome.failure:
                catalogue.give_up(outcome.id)
                yield outcome
            elif outcome.owner:
                catalogue.note_made(outcome.id)
    yield from run.each(partial(_fill, job), catalogue.objects())


def _create(job: Job, entry: Entry) -> Outcome:
    return with_retries(job, entry.object_id, partial(create, job, entry))


def _fill(job: Job, entries: list[Entry]) -> Outcome:
    return with_retries(job, entries[0].object_id, partial(fill, job, entries))
