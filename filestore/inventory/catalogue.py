"""Entering one object's files in the index, from its version records. No payload is read."""

import json
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from filestore import times
from filestore.bag.record import File
from filestore.bag.tags import Bag
from filestore.errors import DamageError, FilestoreError
from filestore.index.database import CHECKED, SEEN, STORE
from filestore.index.findings import PURGED, UNFINISHED_PURGE
from filestore.index.records import MALFORMED
from filestore.inventory import structure
from filestore.inventory.descriptions import describe, titles_in
from filestore.inventory.scope import origin_key
from filestore.inventory.tables import Database
from filestore.inventory.text_index import TextChanges, changing_text
from filestore.inventory.words import fold_name, storable, words_in
from filestore.store import damage_marks
from filestore.store.objects import StoredObject

LIVE, WITHDRAWN, UNREADABLE, HALF_PURGED = "live", "withdrawn", "unreadable", "half-purged"
#: A file's key is the second of its creation, shifted by so many bits, plus a serial number.
KEY_BITS = 24
#: A file's `format` until its content has been identified, and if that gave no answer.
NOT_IDENTIFIED, UNKNOWN_FORMAT = "", "UNKNOWN"
_HEX = re.compile(r"[0-9a-f]{8,}$")
# An object's description is entered with each of its files, until that makes so many characters.
_DESCRIBED_CHARACTERS = 1_000_000
_NO_FILE = (None, None, None, None, None)
Identity = tuple[object, ...]


class Holding(NamedTuple):
    """An object as it was last read. Without a `seal`, some version could not be."""

    id: str
    newest: int
    seal: str | None
    state: str
    title: str


@dataclass
class _Span:
    """The versions through which a file stays as it is. One that is entered already has a key."""

    key: int | None = None
    file: File | None = None
    first: int = 0
    created: str = ""
    last: int | None = None


def holding_at(database: Database, address: str) -> Holding | None:
    """Return what the index has for the object at `address`, or None."""
    sql = "SELECT id, newest, seal, state, title FROM holdings WHERE address = ?"
    return next((Holding(*row) for row in database.execute(sql, (address,)).fetchall()), None)


def enter(
    database: Database, texts: TextChanges, stored: StoredObject, *, afresh: bool = False
) -> None:
    """Bring an object's entries up to date. With `afresh`, read every version again.

    The entries of what can no longer be read are kept, so that its loss is noticed.
    """
    indexed = holding_at(database, stored.address)
    try:
        stored.refresh()
        if stored.is_purged():
            _enter_purge(database, texts, stored)
            return
        newest = max(stored.numbers(), default=0)
        if indexed or newest:
            _enter_versions(database, texts, stored, newest, indexed, afresh=afresh)
            _enter_repairs(database, stored)
    except (OSError, FilestoreError, *MALFORMED):
        indexed = indexed or Holding(storable(stored.id), 0, None, UNREADABLE, "")
        _write_holding(database, stored, indexed._replace(seal=None, state=UNREADABLE))
        database.execute(SEEN, (STORE, stored.address, indexed.id, indexed.newest, None, 0))


def drop(database: Database, address: str) -> None:
    """Remove an object's entries, so that it is next entered as it then is."""
    with changing_text(database) as texts:
        _remove_files(database, texts, address)
    structure.enter(database, address, None, ())
    database.execute("DELETE FROM holdings WHERE address = ?", (address,))


def _write_holding(database: Database, stored: StoredObject, holding: Holding) -> None:
    sql = "INSERT OR REPLACE INTO holdings VALUES (?, ?, ?, ?, ?, ?)"
    database.execute(sql, (stored.address, *holding))


def _enter_purge(database: Database, texts: TextChanges, stored: StoredObject) -> None:
    """Replace an object's entries by the record that it is purged, or half purged."""
    name = storable(stored.id)
    row_key = (STORE, stored.address)
    _remove_files(database, texts, stored.address)
    structure.enter(database, stored.address, None, ())
    _forget_damaged_paths(database, stored.address)
    mark = damage_marks.read(stored.root_path, stored.address)
    is_owed = mark and any(finding.get("code") == UNFINISHED_PURGE for finding in mark.findings)
    if is_owed or stored.purge_is_unfinished():
        _write_holding(database, stored, Holding(name, 0, None, HALF_PURGED, ""))
        _drop_purged_row(database, stored.address)
        database.execute(SEEN, (*row_key, name, 0, None, 0))
        return
    _write_holding(database, stored, Holding(name, 0, None, PURGED, ""))
    sql = "DELETE FROM objects WHERE place = ? AND address = ? AND outcome IS NOT ?"
    database.execute(sql, (*row_key, PURGED))
    database.execute(SEEN, (*row_key, name, 0, None, 0))
    database.execute(f"{CHECKED} AND outcome IS NULL", (time.time(), PURGED, None, 0, *row_key))


def _forget_damaged_paths(database: Database, address: str) -> None:
    """Remove the names of files from a purged object's findings. The findings stay."""
    for table in ("checks", "objects"):
        rows = "place IN (SELECT place FROM places) AND" if table == "objects" else ""
        rows += " address = ?1 AND findings NOT NULL"
        sql = f"SELECT DISTINCT findings FROM {table} WHERE {rows}"
        for (findings,) in database.execute(sql, (address,)).fetchall():
            nameless = [
                [code, version, None, "was not as recorded" if path else message]
                for code, version, path, message in json.loads(findings)
            ]
            sql = f"UPDATE {table} SET findings = ?2 WHERE {rows} AND findings = ?3"
            database.execute(sql, (address, json.dumps(nameless), findings))
    database.execute("UPDATE repairs SET actions = '[]' WHERE address = ?", (address,))


def _drop_purged_row(database: Database, address: str) -> None:
    sql = "DELETE FROM objects WHERE place = ? AND address = ? AND outcome = ?"
    database.execute(sql, (STORE, address, PURGED))


def _enter_versions(
    database: Database,
    texts: TextChanges,
    stored: StoredObject,
    newest: int,
    indexed: Holding | None,
    *,
    afresh: bool,
) -> None:
    """Enter the versions that the index lacks, or all of them if the history has changed."""
    address = stored.address
    if not newest or (indexed and newest < indexed.newest):
        raise DamageError("Versions are missing.")
    head = stored.bag(newest)
    # The entries can be added to only if the version that they end with is unchanged.
    kept = None
    if indexed and not afresh and stored.bag(indexed.newest or 1).seal == indexed.seal:
        kept = indexed
    if kept and kept.seal == head.seal:
        return
    current = _current_spans(database, address) if kept else {}
    spans, uris, is_whole = _read_spans(stored, head, kept.newest if kept else 0, current)
    if indexed and not kept:
        if not is_whole and indexed.newest == head.version.number:
            raise DamageError("The index knows more than can now be read.")
        _remove_files(database, texts, address)
    version = head.version
    # A withdrawal empties the metadata, but people will still look for the object by its title.
    described = version
    if version.withdrawn:
        with suppress(FilestoreError):
            described = stored.bag(version.number - 1).version
    title = storable("\n".join(titles_in(described.metadata)))
    if not is_whole:
        state = UNREADABLE
    elif version.withdrawn:
        state = WITHDRAWN
    else:
        state = LIVE
    holding = Holding(version.id, version.number, head.seal if is_whole else None, state, title)
    _write_holding(database, stored, holding)
    description = describe(described.metadata)
    keys = _write_spans(database, texts, address, spans)
    if kept and (kept.title, _text_of(database, address)) != (title, storable(description.text)):
        sql = "SELECT key, name FROM files WHERE address = ? ORDER BY last NOT NULL, key"
        keys = [(key, name_from(name)) for key, name in database.execute(sql, (address,))]
    _write_words(texts, holding, description.text, keys)
    structure.enter(database, address, description, described.members)
    _enter_origins(database, address, uris)
    sql = "SELECT sha256, size FROM files WHERE address = ? AND size NOT NULL"
    size = sum(dict(database.execute(sql, (address,)).fetchall()).values())
    # An object that is back from a purge starts with a clean slate.
    _drop_purged_row(database, address)
    database.execute(SEEN, (STORE, address, version.id, version.number, head.seal, size))


def _current_spans(database: Database, address: str) -> dict[Identity, _Span]:
    """Return the spans of the files that the index has as current."""
    rows = database.execute(
        "SELECT key, name, path, role, sha256, mime_type FROM files"
        " WHERE address = ? AND last IS NULL",
        (address,),
    )
    return {tuple(identity): _Span(key) for key, *identity in rows}


def _read_spans(
    stored: StoredObject, head: Bag, after: int, current: dict[Identity, _Span]
) -> tuple[list[_Span], set[str], bool]:
    """Read the versions after that one.

    Returns the spans that begin or end in them, the URIs that they came from, and whether all
    could be read.
    """
    ended = []
    uris: set[str] = set()
    is_whole = True
    for number in range(after + 1, head.version.number + 1):
        try:
            version = head.version if number == head.version.number else stored.bag(number).version
        except FilestoreError:
            is_whole = False
            continue
        origins = (version.source, *(file.origin for file in version.files if file.origin))
        uris.update(str(origin["uri"]) for origin in origins if origin.get("uri"))
        files: dict[Identity, File | None] = {_identity(file): file for file in version.files}
        if not files and not version.withdrawn:
            files[_NO_FILE] = None
        for identity in current.keys() - files.keys():
            current[identity].last = number - 1
            ended.append(current.pop(identity))
        for identity, file in files.items():
            current.setdefault(identity, _Span(None, file, number, version.created))
    return [*(span for span in current.values() if span.key is None), *ended], uris, is_whole


def _identity(file: File) -> Identity:
    # A name that was not UTF-8 holds lone surrogates, which SQLite takes only as bytes.
    name = file.name.encode(errors="surrogatepass")
    return name, storable(file.path), file.role, file.sha256, storable(file.mime_type)


def name_from(stored_name: bytes | None) -> str | None:
    """Decode a file's name as the index stores it."""
    return None if stored_name is None else stored_name.decode(errors="surrogatepass")


def _text_of(database: Database, address: str) -> str:
    sql = "SELECT text FROM descriptions WHERE address = ?"
    return next((text for (text,) in database.execute(sql, (address,)).fetchall()), "")


def _write_words(
    texts: TextChanges, holding: Holding, description: str, keys: list[tuple[int, str | None]]
) -> None:
    """Enter the words by which each of these files is found."""
    heading, described = words_in(f"{holding.id} {holding.title}"), words_in(description)
    for number, (key, name) in enumerate(keys):
        has_room = number * len(described) <= _DESCRIBED_CHARACTERS
        texts.words[key] = f"{heading} {words_in(name or '')} {described if has_room else ''}"


def _write_spans(
    database: Database, texts: TextChanges, address: str, spans: Iterable[_Span]
) -> list[tuple[int, str | None]]:
    """Write the spans, and return the key and the file's name of each that is new."""
    keys = []
    for span in spans:
        if span.key is not None:
            database.execute("UPDATE files SET last = ? WHERE key = ?", (span.last, span.key))
            continue
        key, file = _new_key(database, span.created), span.file
        database.execute(
            "INSERT INTO files (key, address, first, last, created, name, path, role, sha256,"
            " mime_type, size, folded, type, family, format)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (key, address, span.first, span.last, span.created, *_columns(database, file)),
        )
        keys.append((key, file.name if file else None))
        if file:
            texts.names[key] = fold_name(file.name)
            rows = [(digest, key) for digest in _digests_of(file)]
            database.executemany("INSERT INTO digests VALUES (?, ?)", rows)
    return keys


def _columns(database: Database, file: File | None) -> tuple[object, ...]:
    """Return a file's values for the `files` table, from `name` on."""
    if not file:
        return (None,) * 10
    folded = fold_name(file.name if file.role else file.name.rpartition("/")[2])
    kind = bare_type(file.mime_type)
    sql = "SELECT json_extract(record, '$.format') FROM contents WHERE sha256 = ?"
    known = database.execute(sql, (file.sha256,)).fetchall()
    puid = NOT_IDENTIFIED
    if known:
        puid = known[0][0] or UNKNOWN_FORMAT
    return (*_identity(file), file.size, folded, kind, kind.partition("/")[0], puid)


def bare_type(mime_type: str) -> str:
    """Return a MIME type in lower case, without its parameters."""
    return storable(mime_type).partition(";")[0].strip().lower()


def _digests_of(file: File) -> set[str]:
    recorded = [file.sha256, *file.digests.values(), (file.origin or {}).get("digest")]
    return {match[0] for digest in recorded if (match := _HEX.search(str(digest).lower()))}


def _new_key(database: Database, created: str) -> int:
    """Return the next free key among those for the second of `created`."""
    try:
        first = times.to_nanoseconds(created) // 10**9 << KEY_BITS
    except ValueError:
        first = 0
    sql = "SELECT key + 1 FROM files WHERE key BETWEEN ? AND ? ORDER BY key DESC LIMIT 1"
    after = database.execute(sql, (first, first + 2**KEY_BITS - 1)).fetchall()
    return int(after[0][0]) if after else first


def _remove_files(database: Database, texts: TextChanges, address: str) -> None:
    keys = database.execute("SELECT key FROM files WHERE address = ?", (address,)).fetchall()
    for (key,) in keys:
        texts.remove(key)
    for table in ("digests", "files"):
        database.executemany(f"DELETE FROM {table} WHERE key = ?", keys)
    database.execute("DELETE FROM origins WHERE address = ?", (address,))


def _enter_origins(database: Database, address: str, uris: set[str]) -> None:
    for uri in uris:
        if uri.startswith(("http://", "https://")):
            with suppress(ValueError):
                row = (address, origin_key(uri))
                database.execute("INSERT OR IGNORE INTO origins VALUES (?, ?)", row)


def _enter_repairs(database: Database, stored: StoredObject) -> None:
    for name in stored.event_names():
        if name.endswith("-repair.json"):
            note = stored.read_note(name)
            when = times.to_nanoseconds(note["time"]) / 1e9
            row = (stored.address, when, json.dumps(note.get("actions", [])))
            database.execute("INSERT OR REPLACE INTO repairs VALUES (?, ?, ?)", row)
