"""Running totals, so that the figures of a large store cost no more than those of a small one.

Each object's share is kept, and is taken out again when the object changes.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from filestore.inventory.copies import GOOD, standing_of
from filestore.inventory.tables import Database

#: Kinds of total that count objects: by their state, by the state of their copy in a place, by the
#: hour of its last check, by whether it is current, and by the set of places with a good copy.
OBJECTS, STATE, HOUR, CURRENT, GOOD_IN = "objects", "state", "hour", "current", "good in"
#: Kinds that count files: current ones by type and by format, and new contents by their date.
TYPE, FORMAT, MONTH, DAY = "type", "format", "month", "day"
_Sums = defaultdict[tuple[str, str, Any], list[int]]


class Total(NamedTuple):
    number: int
    size: int


def read(database: Database, kind: str, place: str = "") -> dict[Any, Total]:
    sql = "SELECT key, count, size FROM totals WHERE kind = ? AND place = ? ORDER BY key"
    return {key: Total(count, size) for key, count, size in database.execute(sql, (kind, place))}


def update(database: Database, addresses: Iterable[str]) -> None:
    changes: _Sums = defaultdict(lambda: [0, 0])
    for address in addresses:
        before = database.execute("SELECT share FROM shares WHERE address = ?", (address,))
        old = [part for (share,) in before for part in json.loads(share)]
        new: list[Any] = [(*key, *sums) for key, sums in _share_of(database, address).items()]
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


def _share_of(database: Database, address: str) -> _Sums:
    share: _Sums = defaultdict(lambda: [0, 0])

    def add(kind: str, key: object, size: int = 0, place: str = "") -> None:
        share[kind, place, key][0] += 1
        share[kind, place, key][1] += size

    standing = standing_of(database, address)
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
