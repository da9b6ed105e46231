"""Running totals, so that the figures of a large store cost no more than those of a small one.

Each object's share is kept, and is taken out again when the object changes.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from filestore.index.findings import PURGED
from filestore.inventory import catalogue, structure
from filestore.inventory.copies import GOOD, Standing, standings_of
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.tables import Database

#: Kinds of total that count objects: by their state, by the state of their copy in a place, by the
#: hour of its last check, by whether it is current, and by the set of places with a good copy.
OBJECTS, STATE, HOUR, CURRENT, GOOD_IN = "objects", "state", "hour", "current", "good in"
#: Kinds that count files: current ones by type and by format, and new contents by their date.
TYPE, FORMAT, MONTH, DAY = "type", "format", "month", "day"
#: A kind whose `place` is a work or collection: its contents, by the states of their copies.
CONTAINED = "contained"
# A restricted object is counted apart, under kinds that begin with this.
_RESTRICTED = "restricted "
_Sums = defaultdict[tuple[str, str, Any], list[int]]


class Total(NamedTuple):
    """A count of objects or files, and their size in bytes."""

    number: int
    size: int


def read(
    database: Database, kind: str, place: str = "", scope: Scope = EVERYTHING
) -> dict[Any, Total]:
    """Return one kind of total, by its keys.

    A scope that `is_a_part` must have been added up first.
    """
    table = "temp.part_totals" if scope.is_a_part else "totals"
    rows = database.execute(
        f"SELECT key, sum(count), sum(size) FROM {table} WHERE kind IN (?, ?) AND place = ?"
        " GROUP BY key ORDER BY key",
        (kind, kind if scope.public_only else _RESTRICTED + kind, place),
    )
    return {key: Total(count, size) for key, count, size in rows}


def add_up(database: Database, scope: Scope) -> None:
    """Sum the shares of one collection or container, for `read` on this connection."""
    in_scope, values = scope.condition()
    kind, place, key, count, size = (
        f"json_extract(value, '$[{position}]')" for position in range(5)
    )
    database.execute("DROP TABLE IF EXISTS temp.part_totals")
    database.execute(
        f"CREATE TEMP TABLE part_totals AS SELECT {kind} AS kind, {place} AS place, {key} AS key,"
        f" sum({count}) AS count, sum({size}) AS size FROM shares, json_each(share)"
        f" WHERE {in_scope} GROUP BY 1, 2, 3",
        values,
    )


def update(database: Database, addresses: Sequence[str]) -> None:
    """Bring these objects' placements, and their shares of the totals, up to date."""
    changes: _Sums = defaultdict(lambda: [0, 0])
    standings = {standing.address: standing for standing in standings_of(database, addresses)}
    for address in addresses:
        before = database.execute("SELECT share FROM shares WHERE address = ?", (address,))
        old = [part for (share,) in before for part in json.loads(share)]
        placement, standing = structure.place(database, address), standings.get(address)
        parts = _share_of(database, address, standing)
        parts.update(_enter_in_wholes(database, address, standing, placement))
        prefix = _RESTRICTED if placement.is_restricted else ""
        new: list[Any] = [(prefix + kind, *rest, *sums) for (kind, *rest), sums in parts.items()]
        for sign, share in ((-1, old), (1, new)):
            for kind, place, key, count, size in share:
                changes[kind, place, key][0] += sign * count
                changes[kind, place, key][1] += sign * size
        text = json.dumps(new, separators=(",", ":"))
        database.execute("INSERT OR REPLACE INTO shares VALUES (?, ?)", (address, text))
    database.executemany(
        "INSERT INTO totals VALUES (?, ?, ?, ?, ?)"
        " ON CONFLICT (kind, place, key)"
        " DO UPDATE SET count = count + excluded.count, size = size + excluded.size",
        [(*key, *sums) for key, sums in changes.items()],
    )
    sql = "DELETE FROM totals WHERE kind = ? AND place = ? AND key = ? AND count = 0"
    database.executemany(sql, list(changes))


def _enter_in_wholes(
    database: Database, address: str, standing: Standing | None, placement: structure.Placement
) -> dict[tuple[str, str, Any], list[int]]:
    """Record an object's state in each whole that contains it, and return its shares of those."""
    database.execute("DELETE FROM contained WHERE address = ?", (address,))
    if not placement.wholes:
        return {}
    holding = None if standing else catalogue.holding_at(database, address)
    if holding and holding.state == PURGED:
        return {}
    copies = standing.copies if standing else []
    states = json.dumps([(copy.place, copy.state) for copy in copies], separators=(",", ":"))
    checked = min((copy.checked for copy in copies if copy.state == GOOD), default=0)
    row = (copies[0].state if copies else "", states, checked, placement.is_restricted)
    database.executemany(
        "INSERT INTO contained VALUES (?, ?, ?, ?, ?, ?)",
        [(address, whole, *row) for whole in placement.wholes],
    )
    size = standing.size if standing else 0
    return {(CONTAINED, whole, states): [1, size] for whole in placement.wholes}


def _share_of(database: Database, address: str, standing: Standing | None) -> _Sums:
    """Return what one object adds to each total."""
    share: _Sums = defaultdict(lambda: [0, 0])

    def add(kind: str, key: object, size: int = 0, place: str = "") -> None:
        share[kind, place, key][0] += 1
        share[kind, place, key][1] += size

    if not standing:
        return share
    add(OBJECTS, standing.state, standing.size)
    add(GOOD_IN, json.dumps([copy.place for copy in standing.copies if copy.state == GOOD]))
    for copy in standing.copies:
        add(STATE, copy.state, place=copy.place)
        add(CURRENT, int(copy.is_current), place=copy.place)
        add(HOUR, int(copy.checked // 3600), place=copy.place)
    contents = set()
    for last, created, size, sha256, kind, puid in database.execute(
        "SELECT last, created, size, sha256, type, format FROM files"
        " WHERE address = ? AND name IS NOT NULL ORDER BY first",
        (address,),
    ):
        if last is None:
            add(TYPE, kind, size)
            add(FORMAT, puid, size)
        if sha256 not in contents:
            contents.add(sha256)
            add(MONTH, created[:7], size)
            add(DAY, created[:10], size)
    return share
