"""A whole recovery, in its order: the store from its replicas, then each object with Fedora."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from filestore.fixity import restore
from filestore.index.database import index_or_stand_in, index_path
from filestore.inventory.retirement import is_fedora_retired
from filestore.reconcile import flags
from filestore.reconcile.links import came_from
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.store import change_log, witness
from filestore.store.lookup import at
from filestore.store.root import Root
from migrate.job import Job
from migrate.recover import from_replicas, store_first
from migrate.recover.deciding import Circumstances
from migrate.recover.with_fedora import recover_objects
from migrate.results.outcomes import Outcome
from migrate.runner import preflight
from migrate.runner.run import Run
from migrate.runner.watchdog import watching


@dataclass(frozen=True)
class Recovery:
    """What a recovery has to work with."""

    job: Job
    replicas: Sequence[Place]
    #: The ids whose losses the user accepts, and who that is.
    accepted: frozenset[str]
    author: str | None

    @property
    def has_fedora(self) -> bool:
        """Whether there is a Fedora to compare with.

        It is asked afresh each time: restoring from a replica can show that Fedora is retired.
        """
        return bool(self.job.settings.fedora_url) and not is_fedora_retired(self.job.root)


def recover(run: Run, recovery: Recovery) -> Iterator[Outcome]:
    """Yield an outcome for each object that was changed, or could not be. One may come twice."""
    job, root = recovery.job, recovery.job.root
    if job.is_dry_run:
        for replica in recovery.replicas:
            yield from from_replicas.report_leads(replica, root)
        if root.is_blank():
            return
    else:
        yield from _bring_the_store_forward(run, recovery)
    if recovery.has_fedora and not run.stopped:
        preflight.before_recovering(job)
        store_went_back = witness.may_have_gone_back(root)
        circumstances = Circumstances(recovery.accepted, recovery.author, store_went_back)
        with watching(job.fedora):
            yield from recover_objects(run, job, circumstances)
        if not job.is_dry_run and not run.stopped:
            flags.end_rebuild(root, job.fedora)
    if not run.stopped:
        yield from store_first.settle_remaining_losses(
            root,
            recovery.accepted,
            recovery.author,
            dry_run=job.is_dry_run,
            has_fedora=recovery.has_fedora,
        )


def _bring_the_store_forward(run: Run, recovery: Recovery) -> Iterator[Outcome]:
    root, replicas = recovery.job.root, recovery.replicas
    is_new = bool(replicas) and restore.prepare(replicas[0], DirectoryPlace(root), (), afresh=False)
    root.identify()
    root.open_for_writing()
    with index_or_stand_in(index_path(recovery.job.settings, root), root) as index:
        if is_new:
            workers = replace(run.workers, count=min(run.workers.count, 4))
            yield from from_replicas.restore_all(replicas[0], root, index, workers)
        yield from store_first.finish_joining(replicas, root, index)
        for replica in replicas:
            for outcome in from_replicas.catch_up(replica, root, index, recovery.job.settings):
                yield outcome
                if run.stopped:
                    return
        store_first.hold_what_audits_miss(root, index, recovery.accepted)


def came_from_fedora(root: Root) -> bool:
    """Whether the objects that changed last show that this store is used with a Fedora."""
    recent = (at(root, address) for address in change_log.latest(root, 20))
    return flags.has_served(root) or any(map(came_from, recent))
