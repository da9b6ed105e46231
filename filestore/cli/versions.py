"""What the commands that add a version share."""

import click

from filestore.bag.record import Version
from filestore.cli.console import Console
from filestore.store.store import Store

expect_option = click.option(
    "--expect",
    type=click.IntRange(min=0),
    metavar="N",
    help="Refuse unless the object is at version N (0: absent).",
)


def open_store(console: Console) -> Store:
    """Return the store that the command's settings name."""
    return Store(console.root.path, store_id=console.settings.store_id)


def say_version(console: Console, version: Version | None, note: str = "") -> None:
    """Print the version that an object is now at."""
    assert version
    console.say(
        {"id": version.id, "version": version.number},
        f"{version.id} is at version {version.number}{note}.",
    )


def change_columns(kind: str, path: str, old_path: str | None) -> tuple[str, str]:
    """Return the columns for one changed file, with both paths if it was renamed."""
    return kind, f"{old_path} -> {path}" if old_path else path
