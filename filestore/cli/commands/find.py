import csv
import sys
from dataclasses import replace
from typing import Any

import click

from filestore.cli.console import Console, command
from filestore.inventory import health, search
from filestore.inventory.tables import Database
from filestore.text import cell

_FIELDS = ("id", "version", "name", "size", "sha256", "mime_type", "created", "format")


@command("find")
@click.argument("words", nargs=-1)
@click.option("--name", default="", metavar="GLOB", help="Such as '*.tif', in any case.")
@click.option("--digest", default="", metavar="HEX", help="Any recorded checksum, or its start.")
@click.option("--type", default="", metavar="MIME", help="Such as image/tiff, or image.")
@click.option("--format", default="", metavar="PUID", help="Such as fmt/353; or unknown, or none.")
@click.option("--since", default="", metavar="DATE", help="Such as 2024-03-31, or 7d ago. In UTC.")
@click.option("--until", default="", metavar="DATE", help="Up to the end of this day.")
@click.option("--damaged", is_flag=True, help="Only files that failed their last check.")
@click.option("--all-versions", is_flag=True, help="Replaced and withdrawn files too.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def find(console: Console, words: tuple[str, ...], as_csv: bool, **filters: Any) -> bool:
    """List the files that have all these words in their id, name or title."""
    query = search.Query(" ".join(words), **filters)
    with console.inventory() as (database, gap):
        matches, table, is_empty = search.find(database, query), csv.writer(sys.stdout), True
        if as_csv:
            table.writerow(_FIELDS)
        for found in matches:
            record, is_empty = {name: getattr(found, name) for name in _FIELDS}, False
            if as_csv:
                table.writerow(map(cell, record.values()))
            else:
                shown = (found.id, found.version, found.name, found.size, found.mime_type)
                columns = ("-" if each is None else each for each in shown)
                title = found.title.partition("\n")[0]
                console.say(record, *columns, found.created[:10], *filter(None, [title]))
        if not gap:
            for hint in _hints(database, query, is_empty):
                console.warn(hint)
    if gap:
        console.warn(f"There may be more. {gap}")
    return not gap


def _hints(database: Database, query: search.Query, is_empty: bool) -> list[str]:
    """What an answer leaves unsaid, where its silence could mislead."""
    hints = []
    if query.damaged:
        unknown = "SELECT 1 FROM objects WHERE place = '' AND checked = 0 LIMIT 1"
        if database.execute(unknown).fetchall():
            hints.append("Some objects have never been checked. Run `filestore audit`.")
        if health.damage(database, 1):
            hints.append("`filestore health` lists the damage in every copy, and what to do.")
    elif is_empty:
        earlier = search.newest(database, replace(query, all_versions=True), 1, None, None)
        hints.append(
            "No current file matches, but an earlier one does. Add --all-versions."
            if earlier
            else "No file matches."
        )
    if query.format and search.newest(
        database, search.Query(format=search.NO_FORMAT_YET), 1, None, None
    ):
        hints.append("Some files have not been identified. Run `filestore identify`.")
    return hints
