"""Commands that read objects."""

import os
import sys

import click

from filestore.address import url_of
from filestore.bag.differences import differences
from filestore.bag.record import Version, plain
from filestore.cli.frame import NUMBER, Console, command, version_option
from filestore.digests import chunks_of
from filestore.errors import (
    ConfigurationError,
    FilestoreError,
    GoneError,
    NotFoundError,
    storage_errors,
)
from filestore.store import disk
from filestore.store.lookup import at, find, find_version

_role = click.option("--role", help="Choose the file by its role. Default: the original.")


@command("url")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
@version_option
@_role
@click.option("--current", is_flag=True, help="The URL that follows the newest version.")
@click.option("--expires", type=NUMBER, metavar="SECONDS", help="Sign it for this long.")
def url(
    console: Console,
    object_id: str,
    path: str | None,
    number: int | None,
    role: str | None,
    current: bool,
    expires: int | None,
) -> None:
    """Print a file's permanent URL."""
    if current and number:
        raise click.UsageError("Give --current or --version, not both.")
    stored, version = find_version(console.root, object_id, number)
    file = version.file(path, role=role)
    link = url_of(
        console.settings.host, stored.address, file.path, None if current else version.number
    )
    if expires:
        from filestore.signing import sign

        if not console.settings.secrets:
            raise ConfigurationError(
                "A URL cannot expire without a key. Set REPOSITORY_FILESTORE_SECRET."
            )
        link = sign(console.settings, link, expires)
    console.say({"id": object_id, "version": version.number, "url": link}, link)


@command("get")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
@version_option
@_role
@click.option("-o", "--output", metavar="FILE", default="-", help="Default: standard output.")
def get(
    console: Console,
    object_id: str,
    path: str | None,
    number: int | None,
    role: str | None,
    output: str,
) -> None:
    """Copy a file out, checking its digest."""
    stored, version = find_version(console.root, object_id, number)
    with stored.open(version, version.file(path, role=role)) as stream:
        if output == "-":
            sys.stdout.buffer.writelines(chunks_of(stream))
            return
        target = os.path.realpath(output)
        if target.startswith(os.path.realpath(console.root.path) + "/"):
            raise click.UsageError(f"{output} is inside the store. Write it somewhere else.")
        # A device or a pipe is written as it is. A file appears only when it is whole and checked.
        in_place = os.path.exists(output) and not os.path.isfile(output)
        partial = (
            output if in_place else f"{os.path.dirname(target)}/.partial-{os.urandom(6).hex()}"
        )
        with storage_errors(f"write {output}"):
            try:
                with open(partial, "wb") as file:
                    file.writelines(chunks_of(stream))
                if not in_place:
                    disk.publish(partial, target)
            finally:
                if not in_place:
                    disk.remove(partial)


@command("ls")
@click.argument("object_id", metavar="[ID]", required=False)
@version_option
@click.option("--all", "everything", is_flag=True, help="List withdrawn and purged objects too.")
def ls(console: Console, object_id: str | None, number: int | None, everything: bool) -> bool:
    """List the objects, or one object's files."""
    if object_id is None:
        return _list_objects(console, everything)
    stored, version = find_version(console.root, object_id, number)
    for location, file in sorted(version.tree.items()):
        link = url_of(console.settings.host, stored.address, file.path, version.number)
        console.say(vars(file) | {"url": link}, location, file.size, file.mime_type, file.sha256)
    return True


def _list_objects(console: Console, everything: bool) -> bool:
    all_read = True
    for address in console.root.addresses():
        stored, number = at(console.root, address), None
        try:
            head = stored.head()
            if not head:
                continue
            number, state = head.version.number, "withdrawn" if head.version.withdrawn else "live"
        except GoneError:
            state = "purged"
        except FilestoreError as error:
            console.warn(str(error))
            all_read = False
            continue
        if everything or state == "live":
            columns = (stored.id, state) if everything else (stored.id,)
            console.say({"id": stored.id, "version": number, "state": state}, *columns)
    return all_read


@command("log")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
def log(console: Console, object_id: str, path: str | None) -> None:
    """Tell the history of an object, or of one file through its renames."""
    stored, version = find(console.root, object_id)
    is_told = False
    for number in range(version.number, 0, -1):
        before = stored.bag(number - 1).version if number > 1 else None
        changes = [
            each
            for each in differences(before, version)
            if path in (None, each.path, each.old_path)
        ]
        if path is None or changes:
            is_told = True
            record = plain(version) | {
                "version": number,
                "changes": [each._asdict() for each in changes],
            }
            console.say(
                record,
                f"version {number}",
                version.created,
                version.author or "-",
                _subject(version),
            )
            for change in () if console.as_json else changes:
                console.say(None, "", *_change_columns(*change))
        if path is not None:
            path = next((each.old_path for each in changes if each.old_path), path)
        version = before or version
    if not is_told:
        raise NotFoundError(
            f"{object_id} never had a file {path!r}. `filestore ls ID` lists its files."
        )


def _subject(version: Version) -> str:
    return " ".join(filter(None, ["(withdrawn)" if version.withdrawn else None, version.message]))


def _change_columns(kind: str, path: str, old_path: str | None) -> tuple[str, str]:
    return kind, f"{old_path} -> {path}" if old_path else path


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
        console.say(change._asdict(), *_change_columns(*change))
