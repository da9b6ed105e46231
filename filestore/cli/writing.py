"""Commands that add versions."""

import json
import sys

import click

from filestore.address import url_of
from filestore.bag.record import Version
from filestore.cli.frame import NUMBER, Console, authorship, command, version_option
from filestore.errors import InputError
from filestore.idlists import read_ids
from filestore.names import ORIGINAL
from filestore.store.lookup import find, locate
from filestore.store.store import Store
from filestore.text import read_lines

_expect = click.option(
    "--expect",
    type=click.IntRange(min=0),
    metavar="N",
    help="Refuse unless the object is at version N (0: absent).",
)


def _store(console: Console) -> Store:
    return Store(console.root.path, store_id=console.settings.store_id)


def say_version(console: Console, version: Version | None, note: str = "") -> None:
    assert version
    console.say(
        {"id": version.id, "version": version.number},
        f"{version.id} is at version {version.number}{note}.",
    )


@command("init")
def init(console: Console) -> None:
    """Create the store if it is not there, and print its id."""
    console.root.open_for_writing()
    store_id = console.root.identify()
    console.say({"root": console.root.path, "id": store_id}, store_id)


@command("put")
@click.argument("object_id", metavar="ID")
@click.argument("file")
@click.option("--name", help="Default: the file's own name.")
@click.option("--mime", help="Default: guessed from the name.")
@click.option("--role", default=ORIGINAL, help="The file to replace, such as thumbnail.")
@authorship
@_expect
def put(
    console: Console,
    object_id: str,
    file: str,
    name: str | None,
    mime: str | None,
    role: str,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Store FILE (- for standard input) as a new version, and print its URL."""
    version = _store(console).deposit(
        object_id,
        sys.stdin.buffer if file == "-" else file,
        filename=name,
        mime_type=mime,
        role=role,
        author=author,
        message=message,
        expected_version=expect,
    )
    stored = version.file(role=role)
    url = url_of(
        console.settings.host, locate(console.root, object_id).address, stored.path, version.number
    )
    console.say({"id": object_id, "version": version.number, "url": url} | vars(stored), url)


@command("rm")
@click.argument("object_id", metavar="ID")
@click.option("-r", "--recursive", is_flag=True, help="Withdraw its members, and theirs, too.")
@authorship
@_expect
def rm(
    console: Console,
    object_id: str,
    recursive: bool,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Withdraw an object. Its versions stay, and `revert` brings it back."""
    store = _store(console)
    head = find(console.root, object_id)[1]
    if recursive and expect in (None, head.number):
        from filestore.exchange.members import work_in

        # The work goes last, so that an interrupted command still knows its members.
        for member in reversed(work_in(console.root, object_id)[1:]):
            say_version(
                console, store.withdraw(member.id, author=author, message=message), ", withdrawn"
            )
    version = store.withdraw(object_id, author=author, message=message, expected_version=expect)
    say_version(console, version, ", withdrawn")


@command("revert")
@click.argument("object_id", metavar="ID")
@click.argument("target", metavar="[VERSION]", type=NUMBER, required=False)
@click.option("--version", "number", type=NUMBER, metavar="N", help="The same as VERSION.")
@authorship
@_expect
def revert(
    console: Console,
    object_id: str,
    target: int | None,
    number: int | None,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Add a version like an earlier one; by default, undo the last change."""
    version = _store(console).revert(
        object_id, target or number, author=author, message=message, expected_version=expect
    )
    say_version(console, version)


@command("metadata")
@click.argument("object_id", metavar="ID")
@click.option(
    "--set", "path", metavar="FILE", help="Replace it with this JSON object (- for standard input)."
)
@version_option
@authorship
@_expect
def metadata(
    console: Console,
    object_id: str,
    path: str | None,
    number: int | None,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Print or replace an object's JSON metadata."""
    store = _store(console)
    if path is None:
        print(
            json.dumps(
                store.version(object_id, number).metadata, indent=None if console.as_json else 2
            )
        )
        return
    try:
        value = json.loads("".join(read_lines("/dev/stdin" if path == "-" else path)))
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}. Mend it.") from error
    with store.change(object_id, author=author, message=message, expected_version=expect) as change:
        change.set_metadata(value)
    say_version(console, change.version)


@command("members")
@click.argument("object_id", metavar="ID")
@click.option("--set", "path", metavar="FILE", help="Replace them with the ids in this file.")
@click.option("--add", multiple=True, metavar="ID", help="Add a member. May be repeated.")
@click.option("--at", "position", type=NUMBER, metavar="N", help="Where to add; default: the end.")
@click.option("--remove", multiple=True, metavar="ID", help="Take a member off. May be repeated.")
@version_option
@authorship
@_expect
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
    store = _store(console)
    if path is None and not add and not remove:
        for member in store.version(object_id, number).members:
            console.say({"id": member}, member)
        return
    head = locate(console.root, object_id).head()
    ids = list(head.version.members if head else ())
    if path is not None:
        ids = list(read_ids("/dev/stdin" if path == "-" else path))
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
    say_version(console, change.version)
