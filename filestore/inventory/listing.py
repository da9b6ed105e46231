"""The fields in which a search's results are given to programs and spreadsheets."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from typing import IO

from filestore.inventory import structure
from filestore.inventory.scope import Scope
from filestore.inventory.search import Found
from filestore.inventory.tables import Database
from filestore.store.address import url_of
from filestore.text import cell

FILE_FIELDS = ("id", "version", "name", "size", "sha256", "mime_type", "created", "format")
LOCATION_FIELDS = ("path", "url", "work", "position", "role", "title")


def file_fields(found: Found) -> dict[str, object]:
    """Return the values of FILE_FIELDS."""
    return {name: getattr(found, name) for name in FILE_FIELDS}


def location_fields(
    database: Database, found: Found, scope: Scope, *, root_path: str, host: str
) -> dict[str, object]:
    """Return the values of LOCATION_FIELDS.

    The path and the URL are one version's, and never change.
    """
    wholes = structure.wholes_of(database, found.address, Scope(scope.public_only), most=1)
    folder = f"{root_path}/{found.address}/versions/{found.version}"
    return {
        "path": found.path and f"{folder}/{found.path}",
        "url": found.path and url_of(host, found.address, found.path, found.version),
        "work": wholes[0].id if wholes else None,
        "position": wholes[0].position if wholes else None,
        "role": found.role,
        "title": found.title.partition("\n")[0] or None,
    }


def write_csv(file: IO[str], fields: Sequence[str], rows: Iterable[Mapping[str, object]]) -> int:
    """Write a header and rows, as cells that no spreadsheet will run. Returns the rows' count."""
    table, count = csv.writer(file), 0
    table.writerow(fields)
    for row in rows:
        table.writerow([cell(row[name]) for name in fields])
        count += 1
    return count
