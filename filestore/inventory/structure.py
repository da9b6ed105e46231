"""Which works and collections contain an object, and whether that makes it restricted.

A work lists its `members`, and an object may name its collections in `member_of`. Both become
rows of `memberships`. From those, `place` works out what the pages would otherwise have to walk.
"""

import json
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from filestore.errors import InputError
from filestore.inventory.descriptions import PUBLIC, RESTRICTED, Description
from filestore.inventory.scope import Scope
from filestore.inventory.tables import TOTALS, Database, make_due
from filestore.inventory.words import storable
from filestore.store.address import address_of

#: The position of an object that names its collection itself, which gives it no place in an order.
UNORDERED = 0


class Placement(NamedTuple):
    """The addresses of all that contain an object, at any depth, and whether it is restricted."""

    wholes: list[str]
    is_restricted: bool


class Whole(NamedTuple):
    """A work or collection, with the position in it of the object that was asked about."""

    id: str
    title: str
    address: str
    position: int | None = None
    is_collection: bool = False


def enter(
    database: Database, address: str, description: Description | None, members: Sequence[str]
) -> None:
    """Record what one object says of itself and its members. None takes all of that back."""
    sql = "SELECT access, is_collection FROM descriptions WHERE address = ?"
    before = [*database.execute(sql, (address,)), (None, False)][0]
    after: tuple[str | None, bool] = (None, False)
    member_of: Sequence[str] = ()
    if description:
        after, member_of = (description.access, description.is_collection), description.member_of
        lease = None if description.access == RESTRICTED else description.lease_until
        row = (address, *after, description.embargo_until, lease, storable(description.text))
        database.execute("INSERT OR REPLACE INTO descriptions VALUES (?, ?, ?, ?, ?, ?)", row)
    else:
        database.execute("DELETE FROM descriptions WHERE address = ?", (address,))
    links = {(address, member, number) for number, member in _addresses_of(members)}
    links |= {(whole, address, UNORDERED) for _, whole in _addresses_of(member_of)}
    moved = _replace_memberships(database, address, links)
    if moved:
        make_due(database, [whole for whole, _ in moved], TOTALS)
    affected = [member for _, member in moved] + ([address] if before != after else [])
    _make_due_with_contents(database, affected)


def _addresses_of(ids: Sequence[str]) -> Iterable[tuple[int, str]]:
    for number, object_id in enumerate(ids, 1):
        with suppress(InputError):  # no object can have such an id
            yield number, address_of(object_id)


def _replace_memberships(
    database: Database, address: str, links: set[tuple[str, str, int]]
) -> set[tuple[str, str]]:
    """Replace the rows that this object states. Returns the pairs that came or went."""
    old_links = set(
        database.execute(
            "SELECT * FROM memberships WHERE whole = ?1 AND position > 0"
            " UNION ALL SELECT * FROM memberships WHERE member = ?1 AND position = 0",
            (address,),
        )
    )
    links = {link for link in links if link[0] != link[1]}
    if links == old_links:
        return set()
    sql = "DELETE FROM memberships WHERE whole = ? AND member = ? AND position = ?"
    database.executemany(sql, old_links - links)
    database.executemany("INSERT INTO memberships VALUES (?, ?, ?)", sorted(links - old_links))
    return {link[:2] for link in links} ^ {link[:2] for link in old_links}


def _make_due_with_contents(database: Database, addresses: list[str]) -> None:
    """Queue these objects, and all that they contain, to have their totals redone."""
    if addresses:
        database.execute(
            "WITH RECURSIVE below (address) AS (SELECT value FROM json_each(?)"
            " UNION SELECT member FROM memberships JOIN below ON whole = address)"
            " INSERT OR IGNORE INTO due SELECT address, ? FROM below",
            (json.dumps(addresses), TOTALS),
        )


def lapsed_leases(database: Database) -> list[str]:
    """Return the addresses of the objects whose lease has run out since they were read."""
    sql = "SELECT address FROM descriptions WHERE lease_until <= ?"
    return [address for (address,) in database.execute(sql, (time.time(),)).fetchall()]


def close_lapsed_leases(database: Database) -> None:
    """Restrict the objects whose lease has run out."""
    addresses = lapsed_leases(database)
    sql = "UPDATE descriptions SET access = ?, lease_until = NULL WHERE address = ?"
    database.executemany(sql, [(RESTRICTED, address) for address in addresses])
    _make_due_with_contents(database, addresses)


def place(database: Database, address: str) -> Placement:
    """Work out an object's placement, and record whether it is restricted or heads a listing.

    All that is in a restricted work is restricted. What is in a restricted collection is too,
    unless it says that it is public, as works in Hyrax's private collections do.
    """
    sql = "SELECT access, is_collection FROM descriptions WHERE address = ?"
    access, is_collection = [*database.execute(sql, (address,)), (None, False)][0]
    is_restricted = access == RESTRICTED
    # The third value says whether a restriction on that object would reach this one.
    waiting = [(address, access, True)]
    seen = {(address, True)}
    while waiting:
        member, members_access, passes_down = waiting.pop()
        for whole, position, wholes_access, whole_is_collection in database.execute(
            "SELECT whole, position, access, is_collection FROM memberships"
            " LEFT JOIN descriptions ON address = whole WHERE member = ?",
            (member,),
        ).fetchall():
            is_work = position != UNORDERED and not whole_is_collection
            reaches = passes_down and (is_work or members_access != PUBLIC)
            is_restricted |= reaches and wholes_access == RESTRICTED
            if (whole, reaches) not in seen:
                seen.add((whole, reaches))
                waiting.append((whole, wholes_access, reaches))
    wholes = sorted({whole for whole, _ in seen} - {address})
    database.execute("DELETE FROM restricted WHERE address = ?", (address,))
    if is_restricted:
        # That an id was withdrawn is no secret: it answers 410 to anyone.
        sql = (
            "INSERT INTO restricted SELECT address, CASE WHEN state != 'withdrawn' THEN id END"
            " FROM holdings WHERE address = ?"
        )
        database.execute(sql, (address,))
    _list_if_at_the_top(database, address, is_collection=is_collection, is_a_member=bool(wholes))
    return Placement(wholes, is_restricted)


def _list_if_at_the_top(
    database: Database, address: str, *, is_collection: bool, is_a_member: bool
) -> None:
    """Put an object in `tops` if it is a collection, or a work that is in nothing else."""
    sql = "SELECT min(position) FROM memberships WHERE whole = ?"
    [(first_position,)] = database.execute(sql, (address,)).fetchall()
    is_collection = is_collection or first_position == UNORDERED
    database.execute("DELETE FROM tops WHERE address = ?", (address,))
    if is_collection or (first_position and not is_a_member):
        database.execute(
            "INSERT INTO tops SELECT address, ?, lower(substr(coalesce(nullif(title, ''), id), 1,"
            " 100)) FROM holdings WHERE address = ? AND state IN ('live', 'unreadable')",
            (not is_collection, address),
        )


def is_restricted(database: Database, address: str) -> bool:
    """Whether the object is restricted, by its own metadata or by what contains it."""
    sql = "SELECT 1 FROM restricted WHERE address = ?"
    return bool(database.execute(sql, (address,)).fetchall())


def has_restricted(database: Database, within: str | None = None) -> bool:
    """Whether anything in the store, or in that work or collection, is restricted."""
    if within is None:
        return bool(database.execute("SELECT 1 FROM restricted LIMIT 1").fetchall())
    sql = "SELECT 1 FROM contained WHERE whole = ? AND is_restricted LIMIT 1"
    return bool(database.execute(sql, (within,)).fetchall())


def has_restrictions(database: Database) -> bool:
    """Whether any object that has been read so far says that it is restricted."""
    sql = "SELECT 1 FROM descriptions WHERE access = ? LIMIT 1"
    return bool(database.execute(sql, (RESTRICTED,)).fetchall())


def without_restricted(database: Database, ids: Sequence[str]) -> Sequence[str]:
    """Return these ids in order, less those of restricted objects that are not withdrawn."""
    if not ids or not has_restricted(database):
        return ids
    sql = "SELECT value FROM json_each(?) WHERE value IN (SELECT id FROM restricted)"
    hidden = {object_id for (object_id,) in database.execute(sql, (json.dumps(ids),))}
    return [object_id for object_id in ids if object_id not in hidden] if hidden else ids


def wholes_of(database: Database, address: str, scope: Scope, most: int = 10) -> list[Whole]:
    """Return the works, and then the collections, of which an object is directly a member."""
    in_scope, values = scope.condition()
    rows = database.execute(
        "SELECT id, title, address, nullif(position, 0) FROM memberships CROSS JOIN holdings"
        f" ON address = whole WHERE member = ? AND state = 'live' AND {in_scope}"
        " ORDER BY position = 0, whole, position LIMIT ?",
        (address, *values, most),
    )
    return [Whole(name, title.partition("\n")[0], *rest) for name, title, *rest in rows]


def tops(database: Database, scope: Scope, count: int, skipped: int = 0) -> list[Whole]:
    """Return every collection, and then each work that is in none, by title."""
    in_scope, values = scope.condition()
    rows = database.execute(
        "SELECT id, title, address, is_work FROM tops CROSS JOIN holdings USING (address)"
        f" WHERE {in_scope} ORDER BY is_work, sort_key LIMIT ? OFFSET ?",
        (*values, count, skipped),
    )
    return [
        Whole(name, title.partition("\n")[0], address, is_collection=not is_work)
        for name, title, address, is_work in rows
    ]


def _unordered_members(scope: Scope) -> str:
    """Return FROM and WHERE for the objects that name a collection which does not list them."""
    sql = (
        "FROM memberships WHERE whole = ?1 AND position = 0 AND (NOT EXISTS (SELECT 1 FROM"
        " memberships WHERE whole = ?1 AND position > 0) OR member NOT IN (SELECT member FROM"
        " memberships WHERE whole = ?1 AND position > 0))"
    )
    return f"{sql} AND member NOT IN (SELECT address FROM restricted)" if scope.public_only else sql


def count_unordered_members(database: Database, address: str, scope: Scope) -> int:
    """Return how many objects are in a collection only by their own `member_of`."""
    sql = f"SELECT count(*) {_unordered_members(scope)}"
    return int(database.execute(sql, (address,)).fetchall()[0][0])


def unordered_members(
    database: Database, address: str, scope: Scope, count: int, skipped: int
) -> list[str]:
    """Return the ids of a page of the objects that `count_unordered_members` counts."""
    rows = database.execute(
        f"SELECT id FROM (SELECT member {_unordered_members(scope)} ORDER BY member"
        " LIMIT ?2 OFFSET ?3) CROSS JOIN holdings ON address = member ORDER BY member",
        (address, count, skipped),
    )
    return [object_id for (object_id,) in rows]
