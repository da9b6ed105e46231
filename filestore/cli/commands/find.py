"""`filestore find`: search the index for files."""

import sys
from dataclasses import replace
from typing import Any

import click

from filestore.cli.console import Console, command
from filestore.cli.scopes import scope_of, scope_options
from filestore.inventory import health, listing, search
from filestore.inventory.descriptions import PUBLIC, RESTRICTED
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database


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
@click.option("--access", type=click.Choice([PUBLIC, RESTRICTED]), help="Only such objects.")
@click.option(
    "--fixity",
    type=click.Choice([search.INTACT, search.DAMAGED, search.NOT_CHECKED]),
    help="Only files and works in this state.",
)
@click.option("--embargo-ends", metavar="TIME", help="Only embargoes that end within, say, 90d.")
@scope_options
@click.option("--locations", is_flag=True, help="Add each file's path, URL, work and position.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
def find(
    console: Console,
    *,
    words: tuple[str, ...],
    collection: str | None,
    container: str | None,
    locations: bool,
    as_csv: bool,
    **filters: Any,
) -> bool:
    """List the files that have all these words in their id, name, title or description."""
    scope = scope_of(console, collection, container)
    given = {name: value for name, value in filters.items() if value}
    query = search.Query(" ".join(words), scope=scope, **given)
    with console.inventory() as (database, gap):

        def record_of(match: search.Found) -> dict[str, object]:
            record = listing.file_fields(match)
            if locations:
                record |= listing.location_fields(
                    database, match, scope, root_path=console.root.path, host=console.settings.host
                )
            return record

        matches = search.find(database, query)
        is_empty = True
        if as_csv:
            fields = listing.FILE_FIELDS + (listing.LOCATION_FIELDS if locations else ())
            is_empty = not listing.write_csv(sys.stdout, fields, map(record_of, matches))
        else:
            for match in matches:
                _say(console, match, record_of(match))
                is_empty = False
        if not gap:
            for hint in _hints(database, query, is_empty=is_empty):
                console.warn(hint)
    if gap:
        console.warn(f"There may be more. {gap}")
    return not gap


def _say(console: Console, match: search.Found, record: dict[str, object]) -> None:
    columns: list[object] = [
        match.id,
        match.version,
        match.name,
        match.size,
        match.mime_type,
        match.created[:10],
    ]
    if "path" in record:
        columns += [record[name] for name in ("sha256", "path", "url", "work", "position")]
    if match.title:
        columns.append(match.title.partition("\n")[0])
    console.say(record, *("-" if column is None else column for column in columns))


def _hints(database: Database, query: search.Query, *, is_empty: bool) -> list[str]:
    """Return hints on what the result leaves out, where its silence could mislead."""
    hints = []
    if is_empty and query.scope.container is not None:
        anything = search.Query(all_versions=True, scope=Scope(container=query.scope.container))
        if not search.newest(database, anything, 1, None, None):
            return ["No object came from below that container. Check its path."]
    if query.damaged or query.fixity == search.DAMAGED:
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
