"""The state of the whole store in a few figures, for the pages, the metrics and the report."""

import json
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import NamedTuple

from filestore.index.database import STORE
from filestore.index.findings import DAMAGED, UNCHECKED
from filestore.inventory import catalogue, totals
from filestore.inventory.copies import GOOD
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.search import NO_FORMAT_YET
from filestore.inventory.tables import Database

#: Where the migration leaves its progress, below the store's private folder.
MIGRATION_PROGRESS = "migration.json"
AGES = {"1 day": 1, "1 week": 7, "30 days": 30, "90 days": 90, "1 year": 365}
_MOST_PERIODS = 36


@dataclass(frozen=True)
class Place:
    """The store or a replica. `problem` says why it could not be reached just now."""

    name: str
    problem: str | None
    #: Objects by the state of their copy here.
    states: Counter[str]
    lag: int
    #: Objects by the time since their last check: the keys of AGES, then "older" and "never".
    ages: dict[str, int]
    oldest_check: float | None

    @property
    def damaged(self) -> int:
        """The number of copies here that were found damaged."""
        return self.states[DAMAGED]

    @property
    def unreadable(self) -> int:
        """The number of copies here that could not be read, or are half purged."""
        return sum(
            self.states[state] for state in (UNCHECKED, catalogue.UNREADABLE, catalogue.HALF_PURGED)
        )


@dataclass(frozen=True)
class Overview:
    """The figures for the store and each replica."""

    objects: int
    withdrawn: int
    size: int
    store: Place
    replicas: list[Place]
    #: Objects by how many copies are current, were found good, and can be reached.
    copies: dict[int, int]

    @property
    def is_well(self) -> bool:
        """Whether every copy of every object is good, and was checked within a year."""
        return all(
            not (place.problem or place.ages["older"]) and place.states[GOOD] == self.objects
            for place in (self.store, *self.replicas)
        )


class Share(NamedTuple):
    """So many files of so many bytes. `key` is what a search for them takes."""

    key: str
    label: str
    files: int
    size: int


def overview(
    database: Database, replicas: Mapping[str, str | None], scope: Scope = EVERYTHING
) -> Overview:
    """Read the figures from the running totals. `replicas` gives each one's problem, or None."""
    states = totals.read(database, totals.OBJECTS, scope=scope)
    objects = sum(by_state.number for by_state in states.values())
    copies = dict.fromkeys(range(len(replicas) + 1, -1, -1), 0)
    for places, total in totals.read(database, totals.GOOD_IN, scope=scope).items():
        reached = [
            place for place in json.loads(places) if replicas.get(place, place) in (None, STORE)
        ]
        copies[len(reached)] += total.number
    return Overview(
        objects,
        states.get(catalogue.WITHDRAWN, (0, 0))[0],
        sum(by_state.size for by_state in states.values()),
        _place(database, STORE, None, objects, scope),
        [_place(database, name, problem, objects, scope) for name, problem in replicas.items()],
        copies,
    )


def _place(database: Database, name: str, problem: str | None, objects: int, scope: Scope) -> Place:
    ages, now = dict.fromkeys([*AGES, "older"], 0), time.time() / 3600
    # Checks are counted by the hour in which they were made, and taken to be as old as it is.
    for hour, total in totals.read(database, totals.HOUR, name, scope).items():
        if hour > 0:
            age = next((age for age, days in AGES.items() if hour > now - days * 24), "older")
            ages[age] += total.number
    ages["never"] = objects - sum(ages.values())
    in_scope, values = scope.condition()
    oldest = database.execute(
        "SELECT checked FROM objects WHERE place = ? AND checked > 0 AND outcome != 'purged'"
        f" AND {in_scope} ORDER BY checked LIMIT 1",
        (name, *values),
    ).fetchall()
    states = totals.read(database, totals.STATE, name, scope)
    return Place(
        name,
        problem,
        Counter({state: total.number for state, total in states.items()}),
        objects - totals.read(database, totals.CURRENT, name, scope).get(1, (0, 0))[0],
        ages,
        oldest[0][0] if oldest else None,
    )


def by_type(database: Database, scope: Scope = EVERYTHING) -> list[Share]:
    """Return the current files by their recorded type, most first."""
    type_totals = totals.read(database, totals.TYPE, scope=scope)
    return _most_first([Share(kind, kind, *total) for kind, total in type_totals.items()])


def by_format(database: Database, scope: Scope = EVERYTHING) -> list[Share]:
    """Return the current files by what their bytes were identified as, most first."""
    names = dict(database.execute("SELECT puid, name FROM formats"))
    special = {
        catalogue.NOT_IDENTIFIED: (NO_FORMAT_YET, "Not identified yet"),
        catalogue.UNKNOWN_FORMAT: ("unknown", "Unknown to PRONOM"),
    }
    shares = []
    for puid, total in totals.read(database, totals.FORMAT, scope=scope).items():
        key, label = special.get(puid) or (puid, names[puid])
        shares.append(Share(key, label, *total))
    return _most_first(shares)


def _most_first(shares: list[Share]) -> list[Share]:
    return sorted(shares, key=lambda share: (-share.files, -share.size))


def growth(database: Database, scope: Scope = EVERYTHING) -> list[Share]:
    """Return the store's size at the end of each day, month or year, as suits its age."""
    added = totals.read(database, totals.MONTH, scope=scope)
    today = datetime.now(timezone.utc).date()
    # A source's date can be anything.
    months = [month for month in added if "1900" <= month <= f"{today:%Y-%m}"]
    if not months:
        return []
    start = date.fromisoformat(f"{months[0]}-01")
    now = str(today)
    if (today - start).days < 2 * _MOST_PERIODS - 10:
        added = totals.read(database, totals.DAY, scope=scope)
        days = (str(today - timedelta(back)) for back in range(2 * _MOST_PERIODS, -1, -1))
        begun = min(min(day for day in added if day >= months[0]), str(today - timedelta(6)))
        periods = [day for day in days if begun <= day]
    else:
        years = range(start.year, int(now[:4]) + 1)
        periods = [f"{year}-{month:02}" for year in years for month in range(1, 13)]
        periods = [candidate for candidate in periods if months[0] <= candidate <= now]
        if len(periods) > _MOST_PERIODS:
            periods = list(map(str, years))
    shares = []
    files, size = 0, 0
    waiting = sorted(added, reverse=True)
    for period in periods:
        while waiting and (waiting[-1][: len(period)] <= period or period == periods[-1]):
            more = added[waiting.pop()]
            files, size = files + more.number, size + more.size
        shares.append(Share(period, period, files, size))
    return shares
