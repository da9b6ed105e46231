"""The `filestore` command. It parses and prints; the work is done elsewhere."""

from importlib import import_module

import click

from filestore.cli.frame import group_options, run_program

# Only the module of the command in hand is loaded, which keeps start-up short.
_MODULES = {
    "reading": ("url", "get", "ls", "log", "diff"),
    "writing": ("init", "put", "rm", "revert", "metadata", "members"),
    "preserving": ("audit", "replicate", "restore", "purge", "reindex", "dedupe", "events"),
    "working": ("checkout", "status", "commit", "update"),
    "exchanging": ("import", "export", "validate"),
    "serving": ("serve",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_HOMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _HOMES:
            return None
        members = vars(import_module(f"filestore.cli.{_HOMES[cmd_name]}")).values()
        return next(
            each for each in members if isinstance(each, click.Command) and each.name == cmd_name
        )


@click.group("filestore", cls=_Commands)
@group_options
def cli() -> None:
    """Keep files in versioned BagIt bags under $REPOSITORY_FILESTORE.

    Exit status: 0 on success, 1 after failures or damage, 2 for wrong usage or configuration.
    """


def main() -> None:
    run_program(cli)
