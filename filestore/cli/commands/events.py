import sys
from dataclasses import asdict

import click

from filestore.cli.console import Console, command
from filestore.inventory.events import events_of
from filestore.inventory.index import STORE, index_path, read_index
from filestore.store.lookup import find, locate


@command("events")
@click.argument("object_id", metavar="ID")
@click.option("--premis", is_flag=True, help="Print PREMIS 3 XML.")
def events(console: Console, object_id: str, premis: bool) -> None:
    """List an object's ingests, migrations, checks, repairs and deletions."""
    stored = locate(console.root, object_id)
    files = () if stored.is_purged() else find(console.root, object_id)[1].files
    with read_index(index_path(console.settings, console.root)) as index:
        happened = events_of(stored, index.row(STORE, stored.address))
    if premis:
        from filestore.inventory.premis import premis_xml

        sys.stdout.buffer.write(premis_xml(object_id, files, happened))
        return
    for event in happened:
        console.say(asdict(event), event.time, event.type, event.outcome, event.detail)
