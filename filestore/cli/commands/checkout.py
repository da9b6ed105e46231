"""`filestore checkout`: make a working copy of an object."""

import click

from filestore.bag.names import folder_prefix
from filestore.cli.console import Console, command, version_option
from filestore.cli.working_copies import ignore_option
from filestore.text import quantity
from filestore.worktree import update as updating


@command("checkout")
@click.argument("object_id", metavar="ID")
@click.argument("directory", metavar="DIR")
@click.option("--path", help="Only this folder of the object.")
@version_option
@ignore_option
def checkout(
    console: Console,
    object_id: str,
    directory: str,
    path: str | None,
    number: int | None,
    ignore: tuple[str, ...],
) -> None:
    """Make DIR a working copy of an object."""
    done = updating.checkout(
        console.root, object_id, directory, folder_prefix(path), number, ignore
    )
    console.say(
        {"id": object_id, "version": done.version, "files": len(done.written)},
        f"Checked out version {done.version} of {object_id}:"
        f" {quantity(len(done.written), 'file')}.",
    )
