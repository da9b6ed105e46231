"""The `filestore-migrate` command. It parses and prints; the work is done elsewhere."""

import click

from filestore.cli.console import group_options, run_program
from migrate.cli import following, live, rescuing


@click.group("filestore-migrate")
@group_options
def cli() -> None:
    """Move every version of every binary into the store, and prove it.

    Exit status: 0 on success, 1 after failures, 2 for wrong usage or configuration.
    """


for each in (
    live.run,
    live.rollback,
    live.verify,
    following.retry,
    following.status,
    rescuing.from_backup,
    rescuing.from_foxml,
    rescuing.from_boar,
):
    cli.add_command(each)


def main() -> None:
    run_program(cli)
