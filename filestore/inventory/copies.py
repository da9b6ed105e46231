"""What is known of each copy of one object."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from filestore.index.database import STORE
from filestore.index.findings import ARCHIVED, DAMAGED, OK, PURGED, UNCHECKED, Finding
from filestore.inventory import catalogue
from filestore.inventory.tables import Database

GOOD, BEHIND, NOT_CHECKED = "good", "behind", "not-checked"


class Copy(NamedTuple):
    """One copy of an object, in the store or in a replica.

    `state` is good only if the copy has the newest version, and a check found all of it good.
    """

    place: str
    state: str
    is_current: bool
    checked: float
    findings: list[Finding]


class Standing(NamedTuple):
    """An object, and its copies: the store's first, and then each one that was ever seen."""

    address: str
    id: str
    version: int
    size: int
    state: str
    copies: list[Copy]


def standing_of(database: Database, address: str) -> Standing | None:
    """Return an object with the state of each copy, or None if it is unknown or purged."""
    return next(standings_of(database, [address]), None)


def standings_of(database: Database, addresses: Sequence[str]) -> Iterator[Standing]:
    """Yield the standing of each of these objects that is known and not purged, by address."""
    rows = database.execute(
        "SELECT objects.address, state, place, objects.id, objects.newest, objects.seal, size,"
        " checked, outcome, verified, findings FROM objects LEFT JOIN holdings USING (address)"
        " WHERE place IN (SELECT place FROM places)"
        " AND objects.address IN (SELECT value FROM json_each(?)) ORDER BY 1, place",
        (json.dumps(addresses),),
    ).fetchall()
    for _, rows_of_object in groupby(rows, itemgetter(0)):
        if standing := _standing(list(rows_of_object)):
            yield standing


def _standing(rows: list[Any]) -> Standing | None:
    """Work out a standing from the rows of an object's copies, the store's first."""
    address, holding_state, place, object_id, version, seal, size, _, outcome, _, _ = rows[0]
    if place != STORE or outcome == PURGED:
        return None
    store_state = holding_state or catalogue.UNREADABLE
    copies = []
    for _, _, place, _, newest, copy_seal, _, checked, outcome, verified, findings_json in rows:
        has_diverged = newest == version and seal and copy_seal and seal != copy_seal
        is_current = newest >= version and not has_diverged
        if place == STORE and store_state == catalogue.HALF_PURGED:
            state = store_state
        elif outcome in (DAMAGED, UNCHECKED):
            state = outcome
        elif place == STORE and store_state not in (catalogue.LIVE, catalogue.WITHDRAWN):
            state = store_state
        elif not is_current:
            state = BEHIND
        elif outcome == ARCHIVED:
            state, checked, findings_json = ARCHIVED, 0, None
        else:
            state = GOOD if outcome == OK and (verified or 0) >= version else NOT_CHECKED
        findings = (
            [Finding(*fields) for fields in json.loads(findings_json)] if findings_json else []
        )
        copies.append(Copy(place, state, is_current, checked, findings))
    return Standing(address, object_id, version, size, store_state, copies)
