"""What the commands on directories and working copies share."""

from collections.abc import Mapping, Sequence

import click

from filestore.cli.console import Console
from filestore.store.root import Root
from filestore.worktree.state import WorkingCopy

directory_argument = click.argument("directory", metavar="[DIR]", default=".")


ignore_errors_option = click.option(
    "--ignore-errors", is_flag=True, help="Leave out what cannot be stored."
)


ignore_option = click.option(
    "--ignore", multiple=True, metavar="PATTERN", help="Such as '*.tmp'. May be repeated."
)


def root_for(console: Console, copy: WorkingCopy) -> Root:
    """A copy remembers its store. The settings may say where that store is now."""
    return Root(console.settings.root or copy.store, copy.store_id)


def say_paths(console: Console, **kinds: Sequence[str]) -> None:
    for kind, paths in kinds.items():
        for path in paths:
            console.say({"status": kind, "path": path}, kind, path)


def say_skipped(console: Console, problems: Mapping[str, str]) -> None:
    for path, why in sorted(problems.items()):
        console.warn(f"Left out: {path} {why}.")
