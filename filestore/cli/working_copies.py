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
    """Return a working copy's store: where the settings say, or else where it was checked out."""
    return Root(console.settings.root or copy.store, copy.store_id)


def say_paths(console: Console, **kinds: Sequence[str]) -> None:
    """Print each path with its status, which is the keyword that it was passed under."""
    for kind, paths in kinds.items():
        for path in paths:
            console.say({"status": kind, "path": path}, kind, path)


def say_skipped(console: Console, problems: Mapping[str, str]) -> None:
    """Warn of each path that was left out, and say why."""
    for path, why in sorted(problems.items()):
        console.warn(f"Left out: {path} {why}.")
