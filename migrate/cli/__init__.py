"""The `filestore-migrate` command. It parses and prints; the work is done elsewhere."""

from collections import UserDict
from importlib import import_module
from typing import Any

import click

from filestore.cli.console import group_options, run_program

#: The file in commands/ that defines each command.
_FILES = {
    "all": "all",
    "run": "run",
    "rollback": "rollback",
    "verify": "verify",
    "retry": "retry",
    "status": "status",
    "rebuild": "rebuild",
    "recover": "recover",
    "from-backup": "from_source",
    "from-foxml": "from_source",
    "from-boar": "from_source",
}


class _Commands(UserDict[str, Any]):
    """The commands by name. Only the one in hand is loaded, which keeps start-up short."""

    def __getitem__(self, name: str) -> click.Command:
        members = vars(import_module(f"migrate.cli.commands.{self.data[name]}")).values()
        return next(
            member
            for member in members
            if isinstance(member, click.Command) and member.name == name
        )


@click.group("filestore-migrate", commands=_Commands(_FILES))
@group_options
def cli() -> None:
    """Move every version of every binary into the store, and prove it.

    Exit status: 0 on success, 1 after failures, 2 for wrong usage or configuration.
    """


def main() -> None:
    """Run `filestore-migrate` with the process's arguments."""
    run_program(cli)
