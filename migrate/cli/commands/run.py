import os
from functools import partial
from typing import Any

import click

from filestore.cli.console import Console, command
from migrate import preflight, procedures
from migrate.attempts import Procedure
from migrate.cli.options import dry_run_option, selected, selection, timeout_option
from migrate.cli.reporting import report_on_fedora
from migrate.job import Job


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
    dry_run: bool,
    copy_only: bool,
    rehost: bool,
    relink_unproved: bool,
    binary_directory: str | None,
    backup: str | None,
    timeout: float,
    **choices: Any,
) -> bool:
    """Migrate everything under FEDORA_URL, or the given objects."""
    chosen, directory = selected(**choices), binary_directory and os.path.abspath(binary_directory)
    job = Job(console.settings, timeout, rehost, relink_unproved, directory)
    procedure: Procedure
    if dry_run:
        preflight.before_reading(job)
        procedure = partial(procedures.dry_run, and_relink=not copy_only)
    elif copy_only:
        preflight.before_reading(job)
        procedure = procedures.copy_only
    else:
        preflight.before_relinking(job)
        procedure = procedures.migrate
    if backup and not dry_run:
        preflight.back_up(job, backup)
        console.warn(f"Fedora wrote a backup to {backup}.")
    flags = {"--copy-only": copy_only, "--rehost": rehost, "--relink-unproved": relink_unproved}
    words = ["run", *(flag for flag, given in flags.items() if given)]
    return report_on_fedora(console, words, job, procedure, chosen, writes=not dry_run)
