"""Finding files. All that a user types reaches SQLite as a value, and none of it as syntax."""

import json
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from filestore import times
from filestore.errors import InputError
from filestore.index.database import MOST_FINDINGS
from filestore.index.findings import EXTRA_FILE
from filestore.inventory.catalogue import (
    KEY_BITS,
    NOT_IDENTIFIED,
    UNKNOWN_FORMAT,
    bare_type,
    name_from,
)
from filestore.inventory.descriptions import PUBLIC, RESTRICTED
from filestore.inventory.health import MAX_AGE
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.tables import Database
from filestore.inventory.words import as_phrase, as_trigrams, fold, fold_name, storable
from filestore.text import parse_duration

#: What to ask for as the format, to get the files that `identify` has not looked at.
NO_FORMAT_YET = "none"
#: The states of fixity that a search can ask for. They are those of the store's own copy.
INTACT, DAMAGED, NOT_CHECKED = "intact", "damaged", "not-checked"
_LONGEST_TEXT, _MOST_WORDS = 2000, 50
_COLUMNS = (
    "files.key, address, holdings.id, coalesce(last, holdings.newest), name, files.size, sha256,"
    " mime_type, created, format, path, role, title"
)
# An index's findings are lists of code, version, path and message.
_IS_DAMAGED = f"""EXISTS (
    SELECT 1 FROM objects, json_each(findings) WHERE place = '' AND objects.address = files.address
    AND (json_array_length(findings) >= {MOST_FINDINGS} OR (
        coalesce(json_extract(value, '$[1]'), holdings.newest)
            BETWEEN first AND coalesce(last, holdings.newest)
        AND (json_extract(value, '$[2]') = files.path
            OR json_extract(value, '$[0]') = '{EXTRA_FILE}'
            OR coalesce(json_extract(value, '$[2]'), '') NOT LIKE 'data/%'))
        OR json_extract(value, '$[0]') = 'missing-object'))"""
# A work is intact only if all that it contains is. Both values are the oldest time that counts.
_IS_INTACT = """(holdings.state IN ('live', 'withdrawn') AND EXISTS (
    SELECT 1 FROM objects WHERE place = '' AND objects.address = files.address AND outcome = 'ok'
    AND verified >= objects.newest AND checked >= ?
) AND NOT EXISTS (
    SELECT 1 FROM contained WHERE whole = files.address AND (state != 'good' OR checked < ?)))"""
_FAILED = "SELECT address FROM objects INDEXED BY failed WHERE place = '' AND findings NOT NULL"
_HOLDS_FAILED = f"SELECT whole FROM contained WHERE address IN ({_FAILED})"


@dataclass(frozen=True)
class Query:
    """A search, as it was typed. A file must meet every part that is given."""

    words: str = ""
    name: str = ""
    digest: str = ""
    type: str = ""
    format: str = ""
    since: str = ""
    until: str = ""
    damaged: bool = False
    all_versions: bool = False
    #: If there are any, only the objects at these addresses.
    addresses: Sequence[str] = ()
    #: PUBLIC or RESTRICTED.
    access: str = ""
    #: INTACT, DAMAGED or NOT_CHECKED. Unlike `damaged`, it finds works by their contents too.
    fixity: str = ""
    #: A duration: only objects whose embargo ends within it.
    embargo_ends: str = ""
    scope: Scope = EVERYTHING


class Found(NamedTuple):
    """A file, in the newest version that has it; or, with no name, an object that has no files."""

    key: int
    address: str
    id: str
    version: int
    name: str | None
    size: int | None
    sha256: str | None
    mime_type: str | None
    created: str
    format: str | None
    path: str | None
    role: str | None
    title: str


def find(database: Database, query: Query) -> Iterator[Found]:
    """Return every match, ordered by id and name.

    The matches are copied to a temporary table first, so a slow reader holds no lock.
    """
    source, values, _ = _compile(database, query)
    database.execute("DROP TABLE IF EXISTS temp.found")
    database.execute(
        f"CREATE TEMP TABLE found AS SELECT {_COLUMNS} {source} ORDER BY 3, 5, 4", values
    )
    return map(_found, database.execute("SELECT * FROM temp.found ORDER BY rowid"))


def newest(
    database: Database, query: Query, count: int, before: int | None, after: int | None
) -> list[Found]:
    """Return a page of matches, newest first.

    `before` or `after` is the key of the match at the edge of a neighbouring page.
    """
    source, values, key = _compile(database, query)
    for operator, bound in (("<", before), (">", after)):
        if bound is not None:
            source += f" AND {key} {operator} ?"
            values.append(bound)
    order = "DESC" if after is None else "ASC"
    rows = database.execute(
        f"SELECT {_COLUMNS} {source} ORDER BY {key} {order} LIMIT {count}", values
    )
    return sorted(map(_found, rows), reverse=True)


def _found(row: Any) -> Found:
    found = Found(*row)
    puid = None if found.format in (NOT_IDENTIFIED, UNKNOWN_FORMAT) else found.format
    return found._replace(name=name_from(row[4]), format=puid)


def _compile(database: Database, query: Query) -> tuple[str, list[object], str]:
    """Return FROM and WHERE, their values, and the column that orders matches at no cost."""
    terms = query.words.split()
    texts = [part for part in vars(query).values() if isinstance(part, str)]
    if max(map(len, texts)) > _LONGEST_TEXT or len(terms) > _MOST_WORDS:
        raise InputError(
            f"A search takes up to {_MOST_WORDS} words and {_LONGEST_TEXT:,} characters."
            " Shorten it."
        )
    database.create_function("fold", 1, _fold_column, deterministic=True)
    database.create_function("fold_name", 1, _fold_name_column, deterministic=True)
    phrases = [phrase for term in terms if (phrase := as_phrase(term))]
    tables, key = "files", "files.key"
    conditions: list[tuple[Any, ...]] = []
    if phrases:
        table, match = "words", " AND ".join(phrases)
    else:
        table, match = "names", as_trigrams(query.name)
    if match:
        tables, key = f"{table} CROSS JOIN files ON files.key = {table}.rowid", f"{table}.rowid"
        conditions.append((f"{table} MATCH ?", match))
    # Signs alone are no word. Beside words they are passed over, as the dash in a title is.
    if not phrases:
        for term in terms:
            places = " OR ".join(f"instr(fold({column}), ?)" for column in ("name", "id", "title"))
            conditions.append((f"({places})", *[fold(term) or storable(term)] * 3))
    conditions += [*_file_filters(query, key), *_object_filters(query)]
    where = " AND ".join(condition[0] for condition in conditions)
    values = [value for condition in conditions for value in condition[1:]]
    return f"FROM {tables} CROSS JOIN holdings USING (address) WHERE {where}", values, key


def _fold_column(value: bytes | str | None) -> str:
    return fold((name_from(value) if isinstance(value, bytes) else value) or "")


def _fold_name_column(name: bytes | None) -> str:
    return fold_name(name_from(name) or "")


def _object_filters(query: Query) -> Iterator[tuple[Any, ...]]:
    """Yield each SQL condition on objects, followed by its values."""
    in_scope, values = query.scope.condition()
    yield in_scope, *values
    if query.scope.public_only:
        yield ("holdings.state != 'withdrawn'",)
    if query.access:
        _require_one_of(query.access, "a kind of access", (PUBLIC, RESTRICTED))
        operator = "IN" if query.access == RESTRICTED else "NOT IN"
        yield (f"address {operator} (SELECT address FROM restricted)",)
    if query.fixity:
        _require_one_of(query.fixity, "a state of fixity", (INTACT, DAMAGED, NOT_CHECKED))
    oldest = time.time() - MAX_AGE
    if query.fixity == INTACT:
        yield _IS_INTACT, oldest, oldest
    elif query.fixity == NOT_CHECKED:
        sql = f"NOT {_IS_INTACT} AND address NOT IN ({_FAILED} UNION ALL {_HOLDS_FAILED})"
        yield sql, oldest, oldest
    if query.embargo_ends:
        sql = "address IN (SELECT address FROM descriptions WHERE embargo_until BETWEEN ? AND ?)"
        yield sql, time.time(), time.time() + parse_duration(query.embargo_ends)


def _require_one_of(given: str, what: str, choices: Sequence[str]) -> None:
    if given not in choices:
        raise InputError(f"{given!r} is not {what}. Give one of: {', '.join(choices)}.")


def _file_filters(query: Query, key: str) -> Iterator[tuple[Any, ...]]:
    """Yield each SQL condition on files, followed by its values."""
    if query.damaged:
        yield (f"address IN ({_FAILED}) AND {_IS_DAMAGED}",)
    elif query.fixity == DAMAGED:
        yield (
            f"address IN ({_FAILED} UNION ALL {_HOLDS_FAILED})"
            f" AND ({_IS_DAMAGED} OR (last IS NULL AND address IN ({_HOLDS_FAILED})))",
        )
    elif query.all_versions:
        yield ("(last IS NULL OR name IS NOT NULL)",)
    else:
        yield ("last IS NULL",)
    if query.addresses:
        yield "address IN (SELECT value FROM json_each(?))", json.dumps(query.addresses)
    if query.name:
        yield _by_name(query.name)
    if query.digest:
        digest = digest_in(query.digest)
        if not digest:
            raise InputError(
                f"{query.digest!r} is not a checksum. Give 8 or more hex digits of one."
            )
        sql = "files.key IN (SELECT key FROM digests WHERE digest >= ? AND digest < ?)"
        yield sql, digest, f"{digest}g"
    if query.type:
        kind = bare_type(query.type).removesuffix("*").removesuffix("/")
        yield "type = ?" if "/" in kind else "family = ?", kind
    if query.format:
        puid = storable(query.format).strip().lower()
        yield (
            "format = ?",
            {NO_FORMAT_YET: NOT_IDENTIFIED, "unknown": UNKNOWN_FORMAT}.get(puid, puid),
        )
    if query.since:
        yield f"{key} >= ?", _period(query.since)[0] << KEY_BITS
    if query.until:
        yield f"{key} < ?", _period(query.until)[1] << KEY_BITS


def _by_name(pattern: str) -> tuple[str, str, str]:
    """Return the SQL condition for a glob, and its values.

    A name such as `notes [draft].txt` is found as it stands, too.
    """
    folded = fold_name(pattern)
    column = "fold_name(name)" if "/" in folded else "files.folded"
    return (
        f"(name NOT NULL AND ({column} GLOB ? OR {column} = ?))",
        folded.replace("[!", "[^"),
        folded,
    )


def digest_in(text: str) -> str | None:
    """Return the digits of a checksum, which may be written as `sha256:...` or `urn:sha1:...`."""
    match = re.fullmatch(r"(?:[\w:-]+[:=])?([0-9a-f]{8,128})", text.strip().lower())
    return match[1] if match else None


def _period(text: str) -> tuple[int, int]:
    """Return the first second of a year, month, day or moment, and the first second after it."""
    text = text.strip()
    try:
        if re.fullmatch(r"\d{1,5} ?[mhdw]", text):
            moment = int(time.time() - parse_duration(text))
            return moment, moment + 1
        if match := re.fullmatch(r"(\d{4})(?:-(\d\d))?", text):
            year, month = int(match[1]), int(match[2] or 1)
            next_period = (year, month + 1) if match[2] and month < 12 else (year + 1, 1)
            return _second(f"{year:04}-{month:02}-01"), _second(
                "{:04}-{:02}-01".format(*next_period)
            )
        return _second(text), _second(text) + (86400 if len(text) == 10 else 1)
    except ValueError:
        raise InputError(
            f"{text!r} is not a date. Write it like 2024-03-31, 2024-03, 2024-03-31T12:00:00Z,"
            " or 7d for a week ago."
        ) from None


def _second(text: str) -> int:
    whole = text + {10: "T00:00:00", 16: ":00"}.get(len(text), "")
    return times.to_nanoseconds(whole) // 10**9
