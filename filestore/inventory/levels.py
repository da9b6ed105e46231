"""Which of the NDSA's Levels of Digital Preservation (version 2.0) the evidence supports.

Each level also asks for things that no software can see. Those are named, and never assumed.
"""

import os
from collections.abc import Mapping
from typing import NamedTuple

from filestore.inventory.copies import GOOD
from filestore.inventory.overview import Overview, Place
from filestore.text import quantity

_TO_ATTEST = {
    "Storage": (
        "The copies are in separate places, on stable media that are documented.",
        "One copy is in another region, and what the storage depends on is documented.",
        "One copy faces other disasters than the rest, and ageing media are tracked.",
        "Three copies each face different disasters, no one failure can take them all, and there"
        " is a plan for obsolescence.",
    ),
    "Integrity": (
        "Content is checked for viruses.",
        "Original media are read through write-blockers.",
        "Audits run on a fixed schedule.",
        "An audit follows each event that puts content at risk.",
    ),
}
_Evidence = tuple[bool, str]


class Level(NamedTuple):
    """One level of one area: whether it is supported, by what, and what staff must attest."""

    number: int
    is_supported: bool
    evidence: str
    to_attest: str


def assess(
    root_path: str, overview: Overview, copies: Mapping[int, int], *, has_history: bool
) -> dict[str, list[Level]]:
    """Return the four levels of Storage and of Integrity, each with its evidence.

    `copies` counts the objects by their good copies. A level needs all those below it.
    """
    reached = [root_path, *(replica.name for replica in overview.replicas if not replica.problem)]
    volumes = len({name if _is_bucket(name) else os.stat(name).st_dev for name in reached})
    two, three = (_has_copies(least, overview, copies, volumes) for least in (2, 3))
    areas = {
        "Storage": [two, three, _has_other_media(overview), (False, "A store cannot show this.")],
        "Integrity": _integrity(overview, two, has_history=has_history),
    }
    return {
        area: [
            Level(number, all(met for met, _ in rows[:number]), text, _TO_ATTEST[area][number - 1])
            for number, (_, text) in enumerate(rows, 1)
        ]
        for area, rows in areas.items()
    }


def _is_bucket(name: str) -> bool:
    return not os.path.isabs(name)


def _is_sound(place: Place, overview: Overview) -> bool:
    """Whether a place has a good, recently checked copy of every object."""
    is_whole = place.states[GOOD] == overview.objects > 0
    return is_whole and not place.problem and not place.ages["older"]


def _has_copies(
    least: int, overview: Overview, copies: Mapping[int, int], volumes: int
) -> _Evidence:
    enough = sum(count for number, count in copies.items() if number >= least)
    text = f"Objects with {least} or more good copies: {enough:,} of {overview.objects:,}."
    if enough and volumes < least:
        return False, f"{text} But they lie on only {quantity(volumes, 'volume')}."
    return enough == overview.objects > 0, text


def _has_other_media(overview: Overview) -> _Evidence:
    if any(
        _is_bucket(replica.name) and _is_sound(replica, overview) for replica in overview.replicas
    ):
        return True, "A whole, good copy is in object storage."
    return False, "No whole, good copy is on a kind of storage other than a filesystem."


def _integrity(overview: Overview, has_two: _Evidence, *, has_history: bool) -> list[_Evidence]:
    places = [overview.store, *overview.replicas]
    failed = sum(place.damaged + place.unreadable for place in places)
    unchecked = sum(place.ages["older"] + place.ages["never"] for place in places)
    record = "Each check is on record." if has_history else "There is no record of checks."
    return [
        (
            _is_sound(overview.store, overview),
            "Each file has a checksum, and any that comes with it is verified. Objects found to"
            f" match: {overview.store.states[GOOD]:,} of {overview.objects:,}.",
        ),
        (has_two[0], f"A copy is verified as it is made, and has the checksums. {has_two[1]}"),
        (has_history and not unchecked, f"Copies unchecked for a year: {unchecked:,}. {record}"),
        (not failed, f"Copies that failed a check and await repair: {failed:,}."),
    ]
