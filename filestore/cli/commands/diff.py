"""`filestore diff`: compare two versions of an object."""

import click

from filestore.bag.differences import differences
from filestore.cli.console import NUMBER, Console, command
from filestore.cli.versions import change_columns
from filestore.store.lookup import find


@command("diff")
@click.argument("object_id", metavar="ID")
@click.argument("old", type=NUMBER, required=False)
@click.argument("new", type=NUMBER, required=False)
def diff(console: Console, object_id: str, old: int | None, new: int | None) -> None:
    """Show what changed between two versions; by default, in the last one."""
    stored, head = find(console.root, object_id)
    old = old or head.number - 1
    after = stored.bag(new).version if new else head
    for change in differences(stored.bag(old).version if old else None, after):
        console.say(change._asdict(), *change_columns(*change))
