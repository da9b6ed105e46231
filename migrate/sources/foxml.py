"""Reading Fedora 2 and 3 as a source: legacy and Akubra stores, and archive exports."""

import filecmp
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from urllib.parse import unquote

from filestore.errors import FilestoreError, cause_of
from filestore.inputs.config import Settings
from filestore.text import printable
from migrate.results.outcomes import STRAY, Outcome, recording_failure
from migrate.sources import recognise
from migrate.sources.contract import Total, damaged_record
from migrate.sources.foxml_files import NAMESPACE, opening_of, parse, pid_in_opening
from migrate.sources.foxml_metadata import Memberships, describe
from migrate.sources.foxml_objects import URI_PREFIX, FoxmlObject

_TABLES = """
CREATE TABLE objects (pid TEXT, path BLOB, PRIMARY KEY (pid, path));
CREATE TABLE content (reference TEXT, path BLOB, used INTEGER, PRIMARY KEY (reference, path));
CREATE TABLE others (path BLOB PRIMARY KEY, why TEXT, may_be_object INTEGER);
"""
_OTHER_EXPORTS = re.compile(r"loc\.gov/METS/|w3\.org/2005/Atom")
_OBJECT_STORE = re.compile(r"/(objects|objectStore|\d{4}/\d{4}/\d\d/\d\d)/")


def _decoded(text: str) -> str:
    """Undo a name's percent-encoding, which is single or double by store and release."""
    for _ in range(4):
        text = unquote(text)
    return text


def _reference_in(name: str) -> str | None:
    """Return `pid+datastream+version`, if a file is named as managed content is."""
    plain = _decoded(name)
    if plain.startswith(URI_PREFIX):
        parts = plain.removeprefix(URI_PREFIX).split("/")
        return "+".join(parts) if len(parts) >= 3 else None
    if re.fullmatch(r"[A-Za-z0-9.-]+[_:][^+]+\+[^+]+\+.+", plain):
        return re.sub("%$", ".", re.sub("[_:]", ":", plain, count=1))
    return None


def _pid_in(path: str) -> str | None:
    """Return the PID that a file's name or place says it should hold."""
    plain = _decoded(os.path.basename(path))
    if plain.startswith(URI_PREFIX):
        return plain.removeprefix(URI_PREFIX)
    if _OBJECT_STORE.search(path) and re.fullmatch(r"[A-Za-z0-9.-]+_\S+", plain):
        return plain.replace("_", ":", 1)
    return plain if re.search(r"foxml.*\.xml$", plain) else None


def read(
    directory: str,
    settings: Settings,
    datastreams: str | None,
    *,
    with_metadata: bool = False,
    accept_unproved: bool = False,
) -> Iterator[FoxmlObject | Outcome | Total]:
    """Return an iterator over the objects below `directory`, preceded by their `Total`.

    `datastreams` is a second tree, of managed content. A file that is not copied comes as an
    `Outcome` that says why.
    """
    for tree in filter(None, (directory, datastreams)):
        recognise.require_directory(tree)
    if recognise.kind_at(directory):
        raise recognise.wrong_kind(directory, recognise.FOXML)
    trees = os.path.abspath(directory), datastreams and os.path.abspath(datastreams)
    return _objects(*trees, with_metadata=with_metadata, accept_unproved=accept_unproved)


def _objects(
    directory: str, datastreams: str | None, *, with_metadata: bool, accept_unproved: bool
) -> Iterator[FoxmlObject | Outcome | Total]:
    with closing(sqlite3.connect("")) as table:
        table.executescript(_TABLES)
        for tree in filter(None, (directory, datastreams)):
            _index(table, tree, holds_objects=tree == directory)
        (count,) = table.execute("SELECT count(DISTINCT pid) FROM objects").fetchone()
        if not count and not table.execute("SELECT 1 FROM others WHERE may_be_object").fetchone():
            raise recognise.wrong_kind(directory, recognise.FOXML)
        yield Total(count)
        yield from _passed_over(table)
        memberships = _memberships(table) if with_metadata else None
        for (pid,) in table.execute("SELECT DISTINCT pid FROM objects"):
            outcome = Outcome(pid)
            with recording_failure(outcome):
                item = _read_object(table, pid)
                item.accepts_unproved = accept_unproved
                if memberships:
                    describe(item, memberships)
            yield outcome if outcome.failure else item
        for reference, path in table.execute("SELECT reference, path FROM content WHERE NOT used"):
            note = "orphan", f"No object refers to {os.fsdecode(path)}, so it was not copied"
            yield Outcome(reference.partition("+")[0], STRAY, notes=[note])


def _index(table: sqlite3.Connection, folder: str, *, holds_objects: bool) -> None:
    """Enter all that is below `folder` as an object, as content, or as neither."""
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    _index(table, entry.path, holds_objects=holds_objects)
                else:
                    _index_file(table, entry, holds_objects=holds_objects)
    except OSError as error:
        _pass_over(table, folder, f"cannot be listed ({cause_of(error)})", may_be_object=True)


def _index_file(table: sqlite3.Connection, entry: os.DirEntry[str], *, holds_objects: bool) -> None:
    path = os.fsencode(entry.path)
    if entry.name.startswith("."):
        _pass_over(table, entry.path, "is a hidden file, which Fedora does not write")
    elif not os.path.isfile(path):
        why = "is a link to a folder or to nothing" if entry.is_symlink() else "is no readable file"
        _pass_over(table, entry.path, why, may_be_object=True)
    elif reference := _reference_in(printable(entry.name)):
        table.execute("INSERT OR IGNORE INTO content VALUES (?, ?, 0)", (reference, path))
    elif not holds_objects:
        _pass_over(table, entry.path, "is not named as managed content is")
    elif pid := _pid_of(table, entry.path):
        table.execute("INSERT OR IGNORE INTO objects VALUES (?, ?)", (pid, path))


def _pid_of(table: sqlite3.Connection, path: str) -> str | None:
    """Return the PID in a file. If it has none, record why it is skipped, and return None."""
    try:
        opening, failure = opening_of(path), None
    except OSError as error:
        opening, failure = "", f"cannot be read ({cause_of(error)})"
    if pid := pid_in_opening(opening) or _pid_in(printable(path)):
        return pid
    if NAMESPACE in opening and "digitalObject" in opening:
        failure = "is FOXML with no PID"
    elif _OTHER_EXPORTS.search(opening) and "fedora" in opening.lower():
        failure = "is an export as METS or Atom, and only FOXML is read"
    _pass_over(
        table, path, failure or "is neither FOXML nor managed content", may_be_object=bool(failure)
    )
    return None


def _pass_over(
    table: sqlite3.Connection, path: str, why: str, *, may_be_object: bool = False
) -> None:
    """Record that a file is skipped. If it may be an object, that will count as a failure."""
    row = os.fsencode(path), why, may_be_object
    table.execute("INSERT OR IGNORE INTO others VALUES (?, ?, ?)", row)


def _passed_over(table: sqlite3.Connection) -> Iterator[Outcome]:
    """Yield an outcome for each file that was skipped."""
    rows = table.execute("SELECT * FROM others WHERE path NOT IN (SELECT path FROM objects)")
    for raw, why, may_be_object in rows:
        path = os.fsdecode(raw)
        if may_be_object:
            yield Outcome(printable(path), step="walk").fail(damaged_record(f"{path} {why}"))
        else:
            note = "not-an-object", f"It {why}, so it was not copied"
            yield Outcome(printable(path), STRAY, notes=[note])


def _memberships(table: sqlite3.Connection) -> Memberships:
    """Read every object's RELS-EXT, to learn which objects are members of which."""
    memberships = Memberships(table)
    for (pid,) in table.execute("SELECT DISTINCT pid FROM objects"):
        with suppress(FilestoreError, OSError):  # it is reported when it is migrated
            memberships.add(_read_object(table, pid))
    return memberships


def _read_object(table: sqlite3.Connection, pid: str) -> FoxmlObject:
    """Parse an object's FOXML, and find the file of each managed datastream version."""
    path, *twins = (
        os.fsdecode(row[0])
        for row in table.execute("SELECT path FROM objects WHERE pid = ?", (pid,))
    )
    if rival := next((twin for twin in twins if not filecmp.cmp(path, twin, shallow=False)), None):
        raise FilestoreError(
            f"{path} and {rival} both claim this PID. Migrate one tree at a time.", "duplicate-id"
        )
    record = parse(path)
    files = {}
    if not record.pid or not all("ID" in state.datastream for state in record.versions):
        raise damaged_record(f"{path} is not FOXML")
    for position, state in enumerate(record.versions):
        usual = f"{record.pid}+{state.datastream['ID']}+{state.attributes.get('ID')}"
        references = _decoded(state.location.get("REF", usual)), _decoded(usual)
        rows = table.execute(
            "SELECT path, reference FROM content WHERE reference IN (?, ?)", references
        ).fetchall()
        if rows and not (state.xml or state.base64):
            # Where several stores lie side by side, the nearest file is the one that is meant.
            nearest = max(
                rows,
                key=lambda row: (
                    row[1] == references[0],
                    len(os.path.commonpath([os.fsdecode(row[0]), path])),
                ),
            )
            files[position] = os.fsdecode(nearest[0])
            table.execute("UPDATE content SET used = 1 WHERE path = ? AND reference = ?", nearest)
    return FoxmlObject(record.pid, path, record, files)
