"""`filestore ls`: list the store's objects, or one object's files."""

import click

from filestore.cli.console import Console, command, version_option
from filestore.errors import (
    FilestoreError,
    GoneError,
)
from filestore.store.address import url_of
from filestore.store.lookup import at, find_version


@command("ls")
@click.argument("object_id", metavar="[ID]", required=False)
@version_option
@click.option("--all", "everything", is_flag=True, help="List withdrawn and purged objects too.")
def ls(console: Console, *, object_id: str | None, number: int | None, everything: bool) -> bool:
    """List the objects, or one object's files."""
    if object_id is None:
        return _list_objects(console, everything=everything)
    stored, version = find_version(console.root, object_id, number)
    for location, file in sorted(version.tree.items()):
        link = url_of(console.settings.host, stored.address, file.path, version.number)
        console.say(vars(file) | {"url": link}, location, file.size, file.mime_type, file.sha256)
    return True


def _list_objects(console: Console, *, everything: bool) -> bool:
    """Print each object's id, and return whether all could be read."""
    all_read = True
    for address in console.root.addresses():
        stored, number = at(console.root, address), None
        try:
            head = stored.head()
            if not head:
                continue
            number = head.version.number
            state = "withdrawn" if head.version.withdrawn else "live"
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
