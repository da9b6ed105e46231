"""How safe a work or collection is: the worst condition of all that it contains."""

import json
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from filestore.index.findings import UNFINISHED_PURGE
from filestore.inventory import health, totals
from filestore.inventory.copies import GOOD, Copy, Standing, standing_of
from filestore.inventory.reachability import UNREACHABLE
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.tables import Database
from filestore.store.address import id_at

Replicas = Mapping[str, str | None]


class Condition(IntEnum):
    """What is known of one object in all its copies. A greater one is worse."""

    SAFE = 0
    #: The store's copy is good, but some replica's is not known to be.
    SHORT_OF_COPIES = 1
    OVERDUE = 2
    NOT_CHECKED = 3
    DAMAGED_IN_A_REPLICA = 4
    #: A work lists it as a member, and the store has never had it.
    ABSENT = 5
    DAMAGED = 6


class Concern(NamedTuple):
    """An object that is not known to be safe."""

    id: str
    title: str
    condition: Condition


@dataclass(frozen=True)
class Safety:
    """The condition of an object together with all that it contains.

    `worst` is of all of it, so that nothing is called intact for want of a credential. The
    counts and the size are only of what is in scope.
    """

    worst: Condition
    counts: Counter[Condition]
    size: int
    #: Whether the store has any replica. With none, even the best condition is not safe.
    has_replica: bool


def condition_of(copies: Sequence[Copy]) -> Condition:
    """Sum up one object's copies, as `health.judge` gives them."""
    if not copies:
        return Condition.ABSENT
    in_store, *in_replicas = (copy.state for copy in copies)
    if in_store in health.FAILED:
        return Condition.DAMAGED
    if any(state in health.FAILED for state in in_replicas):
        return Condition.DAMAGED_IN_A_REPLICA
    if in_store != GOOD:
        return Condition.OVERDUE if in_store == health.OVERDUE else Condition.NOT_CHECKED
    return Condition.SAFE if {*in_replicas} <= {GOOD} else Condition.SHORT_OF_COPIES


def safety_of(database: Database, address: str, replicas: Replicas, scope: Scope) -> Safety:
    """Read an object's safety from running totals, in a time that does not grow with its size."""
    standing = standing_of(database, address)
    object_condition = Condition.NOT_CHECKED
    if standing:
        object_condition = condition_of(health.judge(standing, replicas, health.MAX_AGE))
    counts, size = _count_contents(database, address, replicas, scope)
    of_all = counts
    if scope.public_only:
        of_all = _count_contents(database, address, replicas, EVERYTHING)[0]
    worst = max([object_condition, *of_all])
    size += standing.size if standing else 0
    return Safety(worst, counts + Counter([object_condition]), size, has_replica=bool(replicas))


def _count_contents(
    database: Database, address: str, replicas: Replicas, scope: Scope
) -> tuple[Counter[Condition], int]:
    """Count a work's or collection's contents by condition, and add up their size."""
    counts, size = Counter[Condition](), 0
    for states, total in totals.read(database, totals.CONTAINED, address, scope).items():
        condition, overdue = _condition_by(states, replicas), 0
        if condition < Condition.OVERDUE:
            [(overdue,)] = database.execute(
                "SELECT count(*) FROM contained INDEXED BY by_states WHERE whole = ? AND states = ?"
                " AND checked < ? AND is_restricted <= ?",
                (address, states, time.time() - health.MAX_AGE, not scope.public_only),
            ).fetchall()
        counts.update({condition: total.number - overdue})
        counts.update({Condition.OVERDUE: overdue})
        size += total.size
    return +counts, size


def _condition_by(states: str, replicas: Replicas) -> Condition:
    """Return the condition of objects whose copies have these states and recent checks."""
    copies = [
        Copy(place, state, is_current=True, checked=time.time(), findings=[])
        for place, state in json.loads(states)
    ]
    if not copies:
        return Condition.ABSENT
    return condition_of(health.judge(Standing("", "", 0, 0, "", copies), replicas, health.MAX_AGE))


def concerns_in(
    database: Database, address: str, replicas: Replicas, scope: Scope, count: int
) -> list[Concern]:
    """Return the worst `count` objects in a work or collection that are not known to be safe."""
    now = time.time()
    groups: list[tuple[Condition, str, float, float]] = []
    for states in totals.read(database, totals.CONTAINED, address, scope):
        condition = _condition_by(states, replicas)
        limit = now - health.MAX_AGE if condition < Condition.OVERDUE else -1.0
        groups.append((Condition.OVERDUE, states, -1.0, limit))
        if condition != Condition.SAFE:
            groups.append((condition, states, limit, float("inf")))
    concerns: list[Concern] = []
    for condition, states, since, before in sorted(groups, reverse=True):
        rows = database.execute(
            "SELECT address, id, title FROM contained INDEXED BY by_states LEFT JOIN holdings"
            " USING (address) WHERE whole = ? AND states = ? AND checked >= ? AND checked < ?"
            " AND is_restricted <= ? LIMIT ?",
            (address, states, since, before, not scope.public_only, count - len(concerns)),
        )
        concerns += [
            Concern(name or id_at(member) or member, (title or "").partition("\n")[0], condition)
            for member, name, title in rows
        ]
    return concerns


class Prospect(NamedTuple):
    """Whether a damaged copy can be repaired, and a sentence that says why."""

    is_worth_trying: bool
    reason: str


def repair_prospect_of(database: Database, damage: health.Damage, replicas: Replicas) -> Prospect:
    """Judge from what is known of the other copies. Only a repair itself can be sure."""
    if any(finding.code == UNFINISHED_PURGE for finding in damage.findings):
        return Prospect(
            is_worth_trying=False, reason="Only a purge, from a shell, can finish this."
        )
    standing = standing_of(database, damage.address)
    copies = {copy.place: copy for copy in (standing.copies if standing else ())}
    damaged_copy = copies.pop(damage.place, None)
    if damaged_copy and health.trouble_with(damaged_copy) == health.BEYOND_REPAIR:
        return Prospect(
            is_worth_trying=False,
            reason="A repair found no good copy. It needs a backup, or its depositor.",
        )
    unreachable = {
        name
        for name, problem in replicas.items()
        if problem and getattr(problem, "state", UNREACHABLE) == UNREACHABLE
    }
    others = [copy for copy in copies.values() if copy.place not in unreachable]
    for copy in others:
        if copy.state == GOOD:
            return Prospect(
                is_worth_trying=True,
                reason=f"It can be repaired: {copy.place or 'the store'} has a good copy.",
            )
    if others:
        place = others[0].place or "the store"
        return Prospect(
            is_worth_trying=True,
            reason=f"A repair may work: {place} has a copy, not known to be good.",
        )
    if copies:
        return Prospect(
            is_worth_trying=False,
            reason="Its replica cannot be reached. Bring that back, and then repair it.",
        )
    return Prospect(
        is_worth_trying=False, reason="No replica has it. It needs a backup, or its depositor."
    )
