"""`filestore purge`: destroy an object for ever."""

import os
from contextlib import suppress

import click

from filestore.cli.console import Console, authorship, command
from filestore.errors import ConfigurationError, FilestoreError, NotFoundError
from filestore.index.database import STORE, index_path, read_index
from filestore.index.findings import Report
from filestore.inventory import erasure
from filestore.replicas import registry
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.replicas.purge import purge as destroy
from filestore.store.lookup import locate
from filestore.text import quantity


@command("purge")
@click.argument("object_id", metavar="ID")
@click.option("--replicas", is_flag=True, help="Destroy it in the replicas of the settings too.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@authorship
def purge(
    console: Console,
    *,
    object_id: str,
    replicas: bool,
    yes: bool,
    message: str | None,
    author: str | None,
) -> None:
    """Destroy every version of an object, for ever, and leave a tombstone."""
    store_id = console.root.identify()
    stored = locate(console.root, object_id)
    with read_index(index_path(console.settings, console.root)) as index:
        if not os.path.isdir(stored.directory) and not index.row(STORE, stored.address):
            raise NotFoundError(
                f"There is no object {object_id} in {console.root.path}. Check the id."
            )
        known = registry.known(console.root, index)
    if replicas and not console.settings.replicas:
        raise ConfigurationError("--replicas needs REPOSITORY_FILESTORE_REPLICAS. Set it.")
    places = [replica_at(name, console.root) for name in console.settings.replicas if replicas]
    for place in places:
        require_replica_of(place, store_id)
    where = f"here and in {quantity(len(places), 'replica')}" if places else "here"
    if not yes:
        question = f"Destroy {quantity(len(stored.numbers()), 'version')} of {object_id!r} {where}?"
        click.confirm(f"{question} This cannot be undone.", abort=True, err=True)
    try:
        destroy(DirectoryPlace(console.root), places, object_id, author, message)
    except FilestoreError:
        with suppress(FilestoreError):  # the first error is the one to show
            erasure.erase_from_store(console.settings, console.root, [stored.address])
        raise
    with console.index() as index:
        for key in (STORE, *(place.name for place in places)):
            index.saw(key, Report(stored.address, object_id, purged=True))
    try:
        erasure.erase_from_store(console.settings, console.root, [stored.address])
        for place in places:
            if place.is_local:
                erasure.erase_from_replica(place.name, [stored.address])
    except FilestoreError as error:
        raise FilestoreError(
            f"{object_id} was purged {where}, but an index may still hold its names. {error}"
            " Then run this purge again.",
            error.code,
        ) from error
    console.say({"id": object_id, "purged": True}, f"{object_id} was purged {where}.")
    for name in sorted({*known} - {place.name for place in places}):
        console.warn(
            f"{name} keeps any copy that it has, until `filestore replicate {name} --purge`."
        )
