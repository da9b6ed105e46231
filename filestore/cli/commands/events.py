"""`filestore events`: list an object's preservation events, as text or as PREMIS."""

import sys
from contextlib import suppress
from dataclasses import asdict

import click

from filestore.bag.record import File
from filestore.cli.console import Console, command
from filestore.errors import DamageError, FilestoreError
from filestore.inventory import formats, history
from filestore.inventory.events import events_of
from filestore.inventory.updating import Inventory, require_whole
from filestore.store.lookup import find, locate


@command("events")
@click.argument("object_id", metavar="ID")
@click.option("--premis", is_flag=True, help="Print PREMIS 3 XML.")
def events(console: Console, *, object_id: str, premis: bool) -> bool:
    """List an object's ingests, migrations, checks, repairs and deletions."""
    stored = locate(console.root, object_id)
    problems: list[str] = []
    files: tuple[File, ...] = ()
    checks, identified = [], {}
    console.root.identify()  # raises if there is no store
    with suppress(DamageError):  # `events_of` reports a damaged version.json
        if not stored.is_purged() and (head := stored.head()):
            files = head.version.files
    try:
        with Inventory(console.settings, console.root).current(records_only=True) as view:
            checks = history.checks_of(require_whole(view), stored.address)
            identified = {
                file.sha256: formats.record_of(view.database, file.sha256) for file in files
            }
    except FilestoreError as error:
        problems.append(f"Its fixity checks are unknown. {error}")
    happened = events_of(stored, checks, problems)
    if not happened:
        find(console.root, object_id)  # raises for an id that the store does not have
    if premis:
        from filestore.inventory.premis import premis_xml

        sys.stdout.buffer.write(premis_xml(object_id, files, happened, identified))
    else:
        for event in happened:
            console.say(asdict(event), event.time, event.type, event.outcome, event.detail)
    for problem in problems:
        console.warn(f"The list is incomplete. {problem}")
    return not problems
