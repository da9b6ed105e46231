"""The `filestore` command. It parses and prints; the work is done elsewhere."""

import os
import re
from importlib import import_module
from keyword import iskeyword

import click

from filestore.cli.console import group_options, run_program


class _Commands(click.Group):
    """The files in commands/. Only the one in hand is loaded, which keeps start-up short."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        files = os.listdir(f"{os.path.dirname(__file__)}/commands")
        return sorted(
            name[:-3].rstrip("_") for name in files if re.fullmatch(r"[a-z]+_?\.py", name)
        )

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = f"{cmd_name}_" if iskeyword(cmd_name) else cmd_name
        members = vars(import_module(f"filestore.cli.commands.{module}")).values()
        return next(
            member
            for member in members
            if isinstance(member, click.Command) and member.name == cmd_name
        )

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, known = args[0], self.list_commands(ctx)
        if name not in known and not name.startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            suggestion = next(iter(get_close_matches(name.lower(), known)), None)
            ctx.fail(
                f"No such command {name!r}."
                + (f" Did you mean {suggestion}?" if suggestion else "")
            )
        return super().resolve_command(ctx, args)


@click.group("filestore", cls=_Commands)
@group_options
def cli() -> None:
    """Keep files in versioned BagIt bags under $REPOSITORY_FILESTORE.

    Exit status: 0 on success, 1 after failures or damage, 2 for wrong usage or configuration.
    """


def main() -> None:
    """Run the `filestore` command, and exit with its status."""
    run_program(cli)
