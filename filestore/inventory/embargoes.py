"""The embargoes that are about to end."""

import time
from typing import NamedTuple

from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database


class Embargo(NamedTuple):
    """An object, and when its embargo ends, in seconds since 1970."""

    id: str
    title: str
    until: float


def ending_within(
    database: Database, seconds: float, scope: Scope, count: int, skipped: int = 0
) -> list[Embargo]:
    """Return a page of the embargoes that end in the next so many seconds, soonest first.

    A member is not listed beside its work, if both embargoes end at the same time.
    """
    in_scope, values = scope.condition()
    rows = database.execute(
        "SELECT id, title, embargo_until FROM descriptions AS own CROSS JOIN holdings"
        " USING (address) WHERE embargo_until BETWEEN ? AND ? AND state != 'withdrawn'"
        f" AND {in_scope} AND NOT EXISTS (SELECT 1 FROM memberships JOIN descriptions AS work"
        " ON work.address = whole JOIN holdings AS listed ON listed.address = whole"
        " WHERE member = own.address AND position > 0 AND NOT work.is_collection"
        " AND listed.state = 'live' AND work.embargo_until = own.embargo_until)"
        " ORDER BY embargo_until, address LIMIT ? OFFSET ?",
        (time.time(), time.time() + seconds, *values, count, skipped),
    )
    return [Embargo(name, title.partition("\n")[0], until) for name, title, until in rows]
