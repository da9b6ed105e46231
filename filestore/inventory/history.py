"""The fixity history: every check of every copy, and the incidents that they add up to."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

from filestore import times
from filestore.index.database import (
    CHECKED,
    FORGOTTEN,
    RESTORED,
    SEEN,
    STORE,
    VOIDING,
    findings_json,
    span_of,
    voiding_fact,
)
from filestore.index.findings import ARCHIVED, DAMAGED, OK, PURGED, REPAIRED, Finding
from filestore.index.records import MALFORMED, Record
from filestore.inventory import catalogue, tables
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.tables import Database
from filestore.inventory.words import storable
from filestore.replicas import known_damage
from filestore.store import damage_marks
from filestore.store.root import Root


class Check(NamedTuple):
    """One fixity check of one copy.

    `findings` are what was wrong, whether or not it was then repaired.
    """

    time: float
    place: str
    outcome: str
    version: int | None
    findings: list[Finding]
    #: Who asked for it, if it was started from a page.
    agent: str | None = None


@dataclass
class Incident:
    """One copy, from a check that it failed to the next that it passed."""

    id: str
    place: str
    found: float | None
    findings: list[Finding] = field(default_factory=list)
    ended: float | None = None
    #: The outcome of the check that ended it, or `forgotten` if its replica was given up.
    ending: str | None = None
    actions: list[str] = field(default_factory=list)


def take_in(database: Database, root: Root, record: Record) -> None:
    """Enter one record of the fixity history in the index.

    The index may have heard of it already, or of something later.
    """
    when, outcome = times.to_nanoseconds(record["time"]) // 1000 / 1e6, record["outcome"]
    # A replica that is used as a store finds its own checks under its name.
    place = STORE if record["place"] == root.path else record["place"]
    is_of_this_store = record.get("root", root.path) == root.path
    if outcome in VOIDING:
        if is_of_this_store and (place != STORE or "root" in record):
            _void(database, outcome, place, record.get("address"), when)
        return
    address, version, remaining = record["address"], record["version"], record.get("findings")
    findings = [Finding(*fields) for fields in (*(remaining or ()), *record.get("repaired", ()))]
    database.execute(
        "INSERT OR REPLACE INTO checks VALUES (?, ?, ?, ?, ?, ?)",
        (address, when, place, outcome, version, findings_json(findings)),
    )
    if record.get("agent"):
        sql = "INSERT OR REPLACE INTO requesters VALUES (?, ?, ?)"
        database.execute(sql, (address, when, storable(record["agent"])))
    # A check of the store that this one was restored or copied from proves nothing about this one.
    if not is_of_this_store or when <= _voided_at(database, FORGOTTEN, place, address):
        return
    row_key = (place, address)
    sql = "SELECT outcome, checked FROM objects WHERE place = ? AND address = ?"
    last_outcome, checked = [*database.execute(sql, row_key).fetchall(), (None, 0)][0]
    if checked < when:
        if PURGED in (last_outcome, outcome):
            database.execute("DELETE FROM objects WHERE place = ? AND address = ?", row_key)
        seal = None if remaining else record["seal"]
        database.execute(SEEN, (*row_key, record["id"], version, seal, record["size"]))
        if outcome != PURGED and when <= _voided_at(database, RESTORED, place, address):
            return
        details = json.dumps(remaining) if remaining else None
        database.execute(
            CHECKED, (when, OK if outcome == REPAIRED else outcome, details, version, *row_key)
        )


def _voided_at(database: Database, outcome: str, place: str, address: str | None) -> float:
    """Return when a copy, or its whole place, was last forgotten or restored; 0 if never."""
    names = voiding_fact(outcome, place), voiding_fact(outcome, place, address)
    rows = database.execute("SELECT value FROM facts WHERE name IN (?, ?)", names)
    return max((float(when or 0) for (when,) in rows), default=0)


def _void(database: Database, outcome: str, place: str, address: str | None, when: float) -> None:
    """Discard what was known of a place, or of one copy in it, before `when`."""
    if when > _voided_at(database, outcome, place, address):
        tables.set_fact(database, voiding_fact(outcome, place, address), repr(when))
        database.execute(VOIDING[outcome], (when, place, *span_of(address)))
    if outcome == FORGOTTEN and place == STORE and address:
        catalogue.drop(database, address)
        tables.make_due(database, [address], tables.NEW_VERSIONS)


def take_in_reader_damage(database: Database, root: Root) -> None:
    """Enter the damage that readers have met. It outweighs checks that were passed before."""
    for address in damage_marks.addresses(root.path):
        mark = damage_marks.read(root.path, address)
        with suppress(*MALFORMED):
            if mark and mark.is_from_reader:
                when = times.to_nanoseconds(mark.time) / 1e9
                row_key = (STORE, address)
                findings = findings_json([Finding(**fields) for fields in mark.findings])
                database.execute(SEEN, (*row_key, mark.id, mark.newest, None, 0))
                sql = f"{CHECKED} AND findings IS NULL AND outcome IS NOT '{PURGED}'"
                database.execute(sql, (when, DAMAGED, findings, mark.newest, *row_key))


def take_in_marks(database: Database, root: Root) -> None:
    """Enter the damage that is marked in the store, even if the check that found it is lost."""
    for report in known_damage.reports(root):
        row_key = (STORE, report.address)
        findings = findings_json(report.findings)
        database.execute(SEEN, (*row_key, report.id, report.newest, None, 0))
        database.execute(f"{CHECKED} AND checked = 0", (0, DAMAGED, findings, 0, *row_key))


def keep_last_checks(database: Database, addresses: Sequence[str]) -> None:
    """Copy the last check of each copy of these objects into the table of all checks.

    An earlier release, or an auditor who may not write to the store, tells only the index.
    """
    database.execute(
        "INSERT OR IGNORE INTO checks SELECT address, checked, place, outcome, verified, findings"
        " FROM objects WHERE place IN (SELECT place FROM places)"
        " AND address IN (SELECT value FROM json_each(?)) AND checked > 0 AND outcome != ?",
        (json.dumps(addresses), PURGED),
    )


def _check(
    time: float, place: str, outcome: str, version: int | None, encoded: str | None
) -> Check:
    findings = [Finding(*fields) for fields in json.loads(encoded or "[]")]
    return Check(time, place, outcome, version, findings)


def checks_of(database: Database, address: str) -> list[Check]:
    """Return every check of every copy of an object, oldest first."""
    rows = database.execute(
        "SELECT time, place, outcome, version, findings FROM checks WHERE address = ?1"
        " UNION ALL SELECT checked, place, outcome, verified, findings FROM objects"
        " WHERE place IN (SELECT place FROM places) AND address = ?1 AND checked > 0"
        " AND outcome != ?2 AND NOT EXISTS (SELECT 1 FROM checks WHERE checks.address = ?1"
        " AND checks.place = objects.place AND time = checked) ORDER BY 1",
        (address, PURGED),
    )
    sql = "SELECT time, agent FROM requesters WHERE address = ?"
    agents = dict(database.execute(sql, (address,)).fetchall())
    return [_check(*row)._replace(agent=agents.get(row[0])) for row in rows]


def incidents(database: Database, scope: Scope = EVERYTHING) -> Iterator[Incident]:
    """Yield every incident that there has been, object by object."""
    in_scope, values = scope.condition()
    sql = (
        "SELECT address, id FROM objects WHERE place = '' AND address > ? AND (EXISTS (SELECT 1"
        " FROM checks WHERE address = objects.address AND findings IS NOT NULL) OR address IN"
        f" (SELECT address FROM repairs) OR findings IS NOT NULL) AND {in_scope}"
        " ORDER BY address LIMIT 500"
    )
    address = ""
    while rows := database.execute(sql, (address, *values)).fetchall():
        for address, object_id in rows:
            yield from _incidents_of(database, address, object_id)


def _incidents_of(database: Database, address: str, object_id: str) -> list[Incident]:
    """Work out one object's incidents from its checks, damage marks and repairs."""
    result: list[Incident] = []
    checks = sorted(checks_of(database, address), key=lambda check: check.place)
    for place, place_checks in groupby(checks, lambda check: check.place):
        given_up = float(tables.fact(database, f"forgotten {place}") or 0)
        incident = None
        for check in place_checks:
            if check.findings and check.outcome != ARCHIVED and not incident:
                incident = Incident(object_id, place, check.time, check.findings)
                result.append(incident)
            if incident and check.outcome in (OK, REPAIRED, PURGED):
                incident.ended, incident.ending = check.time, check.outcome
                incident = None
        if incident and given_up > check.time:
            incident.ended, incident.ending = given_up, FORGOTTEN
    sql = "SELECT checked, outcome, findings FROM objects WHERE place = '' AND address = ?"
    [(checked, outcome, marked)] = database.execute(sql, (address,)).fetchall()
    if marked and not checked:
        result.append(
            Incident(object_id, STORE, None, _check(0, STORE, outcome, 0, marked).findings)
        )
    if outcome == PURGED:
        for incident in result:
            if not incident.ending:
                incident.ended, incident.ending = checked, PURGED
    sql = "SELECT time, actions FROM repairs WHERE address = ? ORDER BY time"
    for when, actions in database.execute(sql, (address,)).fetchall():
        # A repair comes just before the record of the check that made it.
        later = (
            candidate
            for candidate in result
            if candidate.place == STORE and (candidate.ended or when) >= when
        )
        incident = next(
            (candidate for candidate in later if (candidate.found or when) < when + 3600), None
        )
        if not incident:
            incident = Incident(object_id, STORE, None, [], when, REPAIRED)
            result.append(incident)
        incident.actions += json.loads(actions)
    return result
