"""The `filestore-migrate` command. It parses and prints; the work is done elsewhere."""

import click

from filestore.cli.console import group_options, run_program
from migrate.cli.commands import from_source, rebuild, recover, retry, rollback, run, status, verify
from migrate.cli.commands.all import all_steps

_COMMANDS = [
    all_steps,
    run.run,
    rollback.rollback,
    verify.verify,
    retry.retry,
    status.status,
    rebuild.rebuild,
    recover.recover,
]


@click.group("filestore-migrate", commands=[*_COMMANDS, *from_source.COMMANDS])
@group_options
def cli() -> None:
    """Move every version of every binary into the store, and prove it.

    Exit status: 0 on success, 1 after failures, 2 for wrong usage or configuration.
    """


def main() -> None:
    """Run `filestore-migrate` with the process's arguments."""
    run_program(cli)
