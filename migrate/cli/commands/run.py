"""`filestore-migrate run`: copy, prove and relink the objects of a live Fedora."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import click

from filestore.cli.console import Console, command
from filestore.errors import InputError
from filestore.reconcile import flags
from migrate import procedures
from migrate.cli.options import dry_run_option, metadata_option, selected, selection, timeout_option
from migrate.cli.reporting import report_on_fedora, say_if_retired
from migrate.job import Job
from migrate.runner import preflight
from migrate.runner.attempts import Procedure, then
from migrate.runner.walk import Target
from migrate.steps.describe import count_unkept, describe
from migrate.steps.reconcile import estimate_absent, reconcile_absent
from migrate.steps.second_copy import require_second_copy

#: By --dry-run and --copy-only.
_PROCEDURES = {
    (False, False): Procedure(procedures.migrate, reconcile_absent),
    (False, True): Procedure(procedures.copy_only),
    (True, False): Procedure(procedures.dry_run, estimate_absent),
    (True, True): Procedure(partial(procedures.dry_run, and_relink=False)),
}


@command("run", notify=True)
@selection
@dry_run_option
@click.option("--copy-only", is_flag=True, help="Only read Fedora; a later run relinks.")
@click.option("--rehost", is_flag=True, help="Point Fedora at a changed REPOSITORY_FILESTORE_HOST.")
@click.option(
    "--relink-unproved",
    is_flag=True,
    help="Relink files that Fedora has no digest for, or that may have lost their links.",
)
@click.option(
    "--binary-directory", metavar="DIR", help="Read bytes from Fedora's fcrepo.binary.directory."
)
@click.option(
    "--withdraw-deleted", is_flag=True, help="Withdraw what Fedora is proved to have deleted."
)
@click.option("--if-replicated", is_flag=True, help="Relink only what a replica holds.")
@metadata_option
@click.option("--backup", metavar="DIR", help="First have Fedora write a backup there.")
@timeout_option
def run(
    console: Console,
    *,
    dry_run: bool,
    copy_only: bool,
    rehost: bool,
    relink_unproved: bool,
    binary_directory: str | None,
    withdraw_deleted: bool,
    if_replicated: bool,
    with_metadata: bool,
    backup: str | None,
    timeout: float,
    **choices: Any,
) -> bool:
    """Migrate everything under FEDORA_URL, or the given objects."""
    chosen, directory = selected(**choices), binary_directory and os.path.abspath(binary_directory)
    if withdraw_deleted and copy_only:
        raise InputError("--copy-only withdraws nothing. Drop it, or --withdraw-deleted.")
    if say_if_retired(console):
        return True
    job = Job(console.settings, timeout, rehost, relink_unproved, directory, withdraw_deleted)
    if dry_run or copy_only:
        preflight.before_reading(job)
    else:
        preflight.before_relinking(job)
    job = replace(job, is_host_open=job.host.is_open(), is_dry_run=dry_run)
    if with_metadata and not dry_run:
        flags.keep_metadata(job.root)
    if backup and not dry_run:
        preflight.back_up(job, backup)
        console.warn(f"Fedora wrote a backup to {backup}.")
    given_flags = {
        "--copy-only": copy_only,
        "--rehost": rehost,
        "--relink-unproved": relink_unproved,
        "--withdraw-deleted": withdraw_deleted,
        "--with-metadata": with_metadata,
        "--if-replicated": if_replicated,
    }
    words = ["run", *(flag for flag, given in given_flags.items() if given)]
    for_rdf = partial(describe, dry_run=dry_run) if with_metadata else count_unkept
    procedure = _PROCEDURES[dry_run, copy_only]
    if if_replicated and not (dry_run or copy_only):
        guarded = partial(procedures.migrate, before_relinking=require_second_copy)
        procedure = procedure._replace(in_fedora=guarded)
    procedure = then(procedure, for_rdf)
    preview = None if copy_only else partial(_warn_before_relinking, console, job)
    uncopied = flags.uncopied_upload(job.root)
    succeeded = report_on_fedora(
        console, words, job, procedure, chosen, writes=not dry_run, preview=preview, backup=backup
    )
    if uncopied and succeeded and chosen.ids is None and not dry_run:
        flags.note_uploads_copied(job.root, uncopied)
    return succeeded


def _warn_before_relinking(console: Console, job: Job, sample: list[Target]) -> None:
    if preflight.needs_a_gateway(job, sample):
        console.warn(
            "Warning: this is a Samvera repository, and no gateway has ever served this store."
            " Without `filestore gateway`, Sufia and Hyrax see every relinked file as empty."
        )
    if not job.fedora.takes_bytes_back:
        console.warn(
            f"Warning: {job.fedora.name} will not put bytes in the place of a link, so there is no"
            " way back by `rollback`. Keep a backup of Fedora from before the first relink."
        )
