"""`filestore members`: print or change a work's members."""

from contextlib import suppress
from itertools import islice

import click

from filestore import limits
from filestore.cli.console import NUMBER, Console, authorship, command, version_option
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.errors import FilestoreError, InputError
from filestore.inputs.idlists import read_ids
from filestore.store.lookup import locate
from filestore.text import quantity


@command("members")
@click.argument("object_id", metavar="ID")
@click.option("--set", "path", metavar="FILE", help="Replace them with the ids in this file.")
@click.option("--add", multiple=True, metavar="ID", help="Add a member. May be repeated.")
@click.option("--at", "position", type=NUMBER, metavar="N", help="Where to add; default: the end.")
@click.option("--remove", multiple=True, metavar="ID", help="Take a member off. May be repeated.")
@version_option
@authorship
@expect_option
def members(
    console: Console,
    object_id: str,
    path: str | None,
    add: tuple[str, ...],
    position: int | None,
    remove: tuple[str, ...],
    number: int | None,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Print or change the ordered list of a work's members."""
    store = open_store(console)
    if path is None and not add and not remove:
        for member in store.version(object_id, number).members:
            console.say({"id": member}, member)
        return
    head = locate(console.root, object_id).head()
    ids = list(head.version.members if head else ())
    if path is not None:
        listed = read_ids("/dev/stdin" if path == "-" else path)
        ids = list(islice(listed, limits.MEMBERS.in_force + 1))
        limits.MEMBERS.check(len(ids))
        if not ids:
            console.warn(f"Warning: {path} names no object, so the list is emptied.")
    elif expect is None:
        expect = head.version.number if head else 0
    if absent := set(remove) - set(ids):
        raise InputError(
            f"{min(absent)} is not a member of {object_id}. `filestore members ID` lists them."
        )
    ids = [member for member in ids if member not in remove]
    place = position - 1 if position else len(ids)
    with store.change(object_id, author=author, message=message, expected_version=expect) as change:
        change.set_members([*ids[:place], *add, *ids[place:]])
    new = dict.fromkeys([*(() if path is None else ids), *add])
    if unknown := [member for member in new if not _is_stored(console, member)]:
        console.warn(
            f"Warning: the store does not hold {quantity(len(unknown), 'member')} yet:"
            f" {', '.join(unknown[:5])}{', ...' if unknown[5:] else ''}."
            " If one is a column's heading, head that column `id`."
        )
    say_version(console, change.version)


def _is_stored(console: Console, object_id: str) -> bool:
    with suppress(FilestoreError):
        return bool(locate(console.root, object_id).newest_number())
    return False
