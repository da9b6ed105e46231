"""`filestore-migrate recover`: bring Fedora and the store together after a restore."""

from collections import Counter
from collections.abc import Iterable, Iterator

import click

from filestore.cli.console import Console, command, current_user, parallelism
from filestore.errors import ConfigurationError, InputError
from filestore.inventory.retirement import is_fedora_retired
from filestore.parallel import Workers
from filestore.reconcile.comparison import LOST_WRITE, STORE_BEHIND
from filestore.reconcile.holding import REPLICA_AHEAD
from filestore.store import witness
from filestore.store.address import address_of
from migrate.cli.options import timeout_option
from migrate.cli.reporting import report_run
from migrate.job import Job
from migrate.recover import procedure
from migrate.recover.store_first import find_replicas
from migrate.results.outcomes import EMPTY, FAILED, PENDING, RECOVERED, Outcome
from migrate.results.tables import temporary_table
from migrate.runner.run import Run


@command("recover", notify=True)
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")
@click.option(
    "--accept-loss",
    is_flag=True,
    help="Record that what these IDs lack is in no copy, and let them go on without it.",
)
@parallelism
@timeout_option
def recover(
    console: Console,
    ids: tuple[str, ...],
    *,
    dry_run: bool,
    accept_loss: bool,
    workers: int | None,
    scheduler: str | None,
    timeout: float,
) -> bool:
    """Bring the older half up to the newer one, after a restore of either.

    The store is brought forward from its replicas, and Fedora from the bags. Nothing that only
    one of them has is overwritten. It can be interrupted and run again.
    """
    if accept_loss != bool(ids):
        raise InputError("Give ids with --accept-loss, and only with it. Everything is recovered.")
    for object_id in ids:
        address_of(object_id)  # raises for an id that cannot be one
    job = Job(console.settings, timeout, is_dry_run=dry_run, is_recovery=True)
    root = job.root
    replicas, problems = find_replicas(job.settings, root)
    for problem in problems:
        console.warn(f"Warning: {problem}")
    if root.is_blank() and not replicas:
        raise ConfigurationError(
            f"{root.path} holds no store, and no replica can be read. Mount its volume, or name"
            " a replica in REPOSITORY_FILESTORE_REPLICAS."
        )
    if ids and problems:
        raise ConfigurationError(
            "A replica that cannot be read may have what is lost. Bring it back before you"
            " accept a loss; or take it out of REPOSITORY_FILESTORE_REPLICAS, and run"
            " `filestore replicate DEST --forget`."
        )
    recovery = procedure.Recovery(job, replicas, frozenset(ids), current_user())
    crew = Workers(workers or 8, scheduler=scheduler)
    work, report = Run("recover", root, crew), Run("recover", root, crew)
    with work.finishing_on_signal(console.warn):
        outcomes = _counted_once(report, work, procedure.recover(work, recovery), dry_run=dry_run)
        succeeded = report_run(console, report, outcomes, is_whole=True)
    if dry_run or problems or work.stopped or report.findings["unfinished"]:
        return succeeded and not problems
    if recovery.has_fedora or is_fedora_retired(root) or not procedure.came_from_fedora(root):
        witness.confirm(root)
    else:
        console.warn("Warning: FEDORA_URL is not set, so only the replicas were compared.")
    return succeeded


def _counted_once(
    report: Run, work: Run, outcomes: Iterable[Outcome], *, dry_run: bool
) -> Iterator[Outcome]:
    """Count each object in `report` once, though several of the steps of `work` may change it."""
    unfinished = 0
    with temporary_table() as results:
        for outcome in outcomes:
            if outcome.result == EMPTY:
                continue
            before = results.replace(outcome.id, outcome.result)
            code = outcome.failure.code if outcome.failure else None
            if dry_run and before == PENDING and code in (STORE_BEHIND, REPLICA_AHEAD):
                continue  # a replica would have given the store what it lacks
            if before == FAILED:
                results.replace(outcome.id, FAILED)
                if code in (None, STORE_BEHIND):
                    continue
            if before:
                report.counts[before] -= 1
                report.counts += Counter()  # which drops what has fallen to nothing
            unfinished += code not in (None, STORE_BEHIND, LOST_WRITE)
            yield report.count(outcome)
    report.stopped, report.closing_lines = work.stopped, work.closing_lines
    report.findings["unfinished"] = unfinished
    if report.counts[RECOVERED] or report.notes["recovered"]:
        report.closing_lines.append("Have the application index the objects above again.")
    elif not report.counts.total() and not work.stopped:
        report.closing_lines.append("Nothing to recover: no half was found to be behind.")
    if dry_run and report.notes[REPLICA_AHEAD]:
        report.closing_lines.append(
            "Whether the replicas have all that Fedora links to shows only in a real run."
        )
    if not dry_run and witness.may_have_gone_back(report.root):
        report.closing_lines.append(
            "The store was restored. Repeat any `rm`, `purge` or deposit that reached neither"
            " Fedora nor a replica: nothing can know of those."
        )
