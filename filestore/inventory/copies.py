"""What is known of each copy of one object."""

import json
from typing import NamedTuple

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

    id: str
    version: int
    size: int
    state: str
    copies: list[Copy]


def standing_of(database: Database, address: str) -> Standing | None:
    """Return an object with the state of each copy, or None if it is unknown or purged."""
    rows = database.execute(
        "SELECT place, id, newest, seal, size, checked, outcome, verified, findings FROM objects"
        " WHERE place IN (SELECT place FROM places) AND address = ? ORDER BY place",
        (address,),
    ).fetchall()
    if not rows or rows[0][0] != STORE or rows[0][6] == PURGED:
        return None
    _, object_id, version, seal, size, *_ = rows[0]
    holding = catalogue.holding_at(database, address)
    store_state = holding.state if holding else catalogue.UNREADABLE
    copies = []
    for place, _, newest, copy_seal, _, checked, outcome, verified, findings_json in rows:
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
    return Standing(object_id, version, size, store_state, copies)
