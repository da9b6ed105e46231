"""Commands that work on a running Fedora."""

import csv
import os
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial

import click

from filestore.cli.console import Console, command
from filestore.fedora.http import DEFAULT_TIMEOUT
from filestore.parallel import Workers
from filestore.text import cell
from migrate import preflight
from migrate import verify as verification
from migrate.cli.leading import dry_run_option, follow, leading, selected, selection
from migrate.live import Job, attempt, migrate
from migrate.model import Outcome
from migrate.run import through_fedora

timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(0.1, 86400),
    default=DEFAULT_TIMEOUT,
    show_default=True,
    metavar="SECONDS",
    help="How long Fedora may stay silent on a read. A write gets longer.",
)
_WORKERS = 8


def _lead(
    console: Console,
    words: list[str],
    job: Job,
    ids: Iterable[str] | None,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    with leading(
        console, words, job.root, Workers(workers or _WORKERS, scheduler=scheduler), not job.dry_run
    ) as state:
        outcomes = through_fedora(state, job, partial(attempt, migrate, job), ids)
        return follow(console, state, outcomes, ids is None)


@command("run")
@selection
@dry_run_option
@click.option("--copy-only", is_flag=True, help="Only read Fedora; a later run relinks.")
@click.option("--rehost", is_flag=True, help="Point Fedora at a changed REPOSITORY_FILESTORE_HOST.")
@click.option("--relink-unproved", is_flag=True, help="Relink files that Fedora has no digest for.")
@click.option(
    "--binary-directory", metavar="DIR", help="Read bytes from Fedora's fcrepo.binary.directory."
)
@click.option("--backup", metavar="DIR", help="First have Fedora write a backup there.")
@timeout_option
def run(
    console: Console,
    ids: tuple[str, ...],
    id_file: str | None,
    workers: int | None,
    scheduler: str | None,
    dry_run: bool,
    copy_only: bool,
    rehost: bool,
    relink_unproved: bool,
    binary_directory: str | None,
    backup: str | None,
    timeout: float,
) -> bool:
    """Migrate everything under FEDORA_URL, or the given objects."""
    chosen = selected(ids, id_file)
    directory = binary_directory and os.path.abspath(binary_directory)
    job = Job(
        console.settings, timeout, dry_run, copy_only, False, rehost, relink_unproved, directory
    )
    preflight.check(job)
    if backup and not dry_run:
        preflight.back_up(job, backup)
        console.warn(f"Fedora wrote a backup to {backup}.")
    flags = {"--copy-only": copy_only, "--rehost": rehost, "--relink-unproved": relink_unproved}
    return _lead(
        console,
        ["run", *(flag for flag, given in flags.items() if given)],
        job,
        chosen,
        workers,
        scheduler,
    )


@command("rollback")
@selection
@dry_run_option
@timeout_option
def rollback(
    console: Console,
    ids: tuple[str, ...],
    id_file: str | None,
    workers: int | None,
    scheduler: str | None,
    dry_run: bool,
    timeout: float,
) -> bool:
    """Put the bytes back into Fedora. The bags stay."""
    chosen, job = selected(ids, id_file), Job(console.settings, timeout, dry_run, rollback=True)
    preflight.check(job)
    return _lead(console, ["rollback"], job, chosen, workers, scheduler)


@command("verify")
@selection
@click.option(
    "--csv",
    "report",
    metavar="FILE",
    help="Write a row for each state, with its digests before and after.",
)
@timeout_option
def verify(
    console: Console,
    ids: tuple[str, ...],
    id_file: str | None,
    workers: int | None,
    scheduler: str | None,
    report: str | None,
    timeout: float,
) -> bool:
    """Check Fedora, the disk and the URLs against each other."""
    chosen, job = selected(ids, id_file), Job(console.settings, timeout)
    job.root.identify()
    preflight.check_fedora(job)
    with ExitStack() as stack:
        table = csv.writer(
            stack.enter_context(open(report or os.devnull, "w", encoding="utf-8", newline=""))
        )
        table.writerow(verification.COLUMNS)

        def write(outcome: Outcome) -> None:
            table.writerows(
                [cell(row[name]) for name in verification.COLUMNS] for row in outcome.rows
            )

        crew = Workers(workers or _WORKERS, scheduler=scheduler)
        state = stack.enter_context(leading(console, ["verify"], job.root, crew, writes=False))
        outcomes = through_fedora(
            state, job, partial(verification.verify_target, job), chosen, with_containers=True
        )
        return follow(console, state, outcomes, chosen is None, write)
