"""Fedora 2 and 3: legacy and Akubra stores, and archive exports."""

import filecmp
import os
import re
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO
from urllib.parse import unquote

from filestore import times
from filestore.config import Settings
from filestore.digests import measure, measure_on_disk
from filestore.errors import FilestoreError
from filestore.names import check_path, is_mime_type
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from filestore.text import printable
from migrate.outcomes import STRAY, Outcome, Report, costing_one_object
from migrate.sources import recognise
from migrate.sources.contract import (
    Opener,
    Piece,
    PlannedVersion,
    Total,
    damaged_record,
    open_chunks,
)
from migrate.sources.foxml_files import (
    DatastreamVersion,
    DigitalObject,
    decode_base64,
    open_inline,
    parse,
    pid_of,
)

_KEPT_AS = "source/foxml.xml"
_DIGESTS = ("md5", "sha1", "sha256", "sha384", "sha512")
_CREATED = "info:fedora/fedora-system:def/model#createdDate"
_AKUBRA = "info:fedora/"


@dataclass
class FoxmlObject:
    id: str
    path: str
    record: DigitalObject
    #: The file of each managed version that is not inside the FOXML, by its position.
    files: dict[int, str]

    def survey(self, stored: StoredObject) -> tuple[list[PlannedVersion], Report]:
        held, last_foxml = set(), None
        for version in stored.history():
            held |= {_identity(file.origin) for file in version.files if file.origin}
            held |= {_identity(origin) for origin in version.source.get("external", ())}
            last_foxml = version.tag_files.get(_KEPT_AS, last_foxml)
        steps: dict[tuple[int, int], PlannedVersion] = {}
        repeats: Counter[tuple[str, int]] = Counter()
        external = {}
        dated = sorted(enumerate(self.record.versions), key=lambda item: self._order(item[1]))
        for position, state in dated:
            name, moment = state.datastream["ID"], self._order(state)[0]
            origin = self._origin(state)
            is_reference = state.datastream.get("CONTROL_GROUP") in ("E", "R")
            if is_reference:
                external[name] = origin["url"] = state.location.get("REF")
            # Two states of one datastream with one date still need a version each.
            key = moment, repeats[name, moment]
            repeats[name, moment] += 1
            if _identity(origin) in held:
                continue
            step = steps.setdefault(key, self._step(origin["date"]))
            if is_reference:
                step.edit.source = {
                    **step.edit.source,
                    "external": [*step.edit.source.get("external", ()), origin],
                }
            else:
                step.pieces.append(self._piece(position, state, origin))
        ordered = [steps[key] for key in sorted(steps)]
        if not ordered and last_foxml != measure_on_disk(self.path).sha256:
            ordered = [self._step(None)]
        opener = partial(_open, self.path)
        metadata: dict[str, Any] = {
            name.rpartition("#")[2]: value for name, value in self.record.properties.items()
        }
        for step in ordered:
            step.large_tag_files[_KEPT_AS] = opener
            step.edit.metadata = metadata | ({"external": external} if external else {})
        return ordered, Report()

    def _step(self, created: str | None) -> PlannedVersion:
        return PlannedVersion(
            Edit(source={"system": "Fedora 3"}, message="Migrated from FOXML", created=created)
        )

    def _order(self, state: DatastreamVersion) -> tuple[int, int]:
        date = state.attributes.get("CREATED") or self.record.properties.get(_CREATED)
        try:
            moment = times.to_nanoseconds(date) if date else 0
        except ValueError as error:
            raise damaged_record(f"{self.path}: {error}") from error
        serial = state.attributes.get("ID", "").rpartition(".")[2]
        return moment, int(serial) if serial.isdecimal() else 0

    def _origin(self, state: DatastreamVersion) -> dict[str, Any]:
        moment = self._order(state)[0]
        origin = {
            "uri": f"{_AKUBRA}{self.id}/{state.datastream['ID']}",
            "label": state.attributes.get("ID"),
            "date": times.from_nanoseconds(moment) if moment else None,
            "digest": next((f"{name}:{value}" for name, value in _digests(state).items()), None),
            "title": state.attributes.get("LABEL"),
            "state": state.datastream.get("STATE"),
            "description": _KEPT_AS,
        }
        if state.xml:
            # Fedora rewrites AUDIT, and unversioned inline XML, under the same id and date.
            origin["inline"] = measure(open_inline(state.xml, state.namespaces)).sha256
        return origin

    def _piece(self, position: int, state: DatastreamVersion, origin: dict[str, Any]) -> Piece:
        stated = state.attributes.get("SIZE", "")
        # Fedora often left the size at 0, or stale; a digest is the better witness.
        size, digests = int(stated) if stated.isdecimal() and int(stated) else None, _digests(state)
        opener: Opener
        if state.xml:
            # Its digest is over Fedora's own serialisation, so a mismatch would prove nothing.
            opener, size, digests = partial(open_inline, state.xml, state.namespaces), None, {}
        elif state.base64:
            opener, size = (
                partial(open_chunks, partial(decode_base64, state.base64)),
                None if digests else size,
            )
        elif position in self.files:
            opener = partial(_open, self.files[position])
            size = os.path.getsize(self.files[position]) if digests else size
        else:
            raise FilestoreError(
                f"The file of {origin['uri']} ({origin['label']}) was not found. Give its tree with"
                " --datastreams, or export with context=archive; then retry.",
                "missing-content",
            )
        mime_type = state.attributes.get("MIMETYPE", "").strip()
        name, modified = check_path(state.datastream["ID"]), origin["date"] or times.now()
        return Piece(
            name,
            None,
            mime_type if is_mime_type(mime_type) else "",
            size,
            digests,
            modified,
            origin,
            opener,
            bool(state.xml),
        )


def _open(path: str) -> BinaryIO:
    return open(path, "rb", buffering=0)


def _identity(origin: Any) -> tuple[object, ...]:
    return tuple(origin.get(name) for name in ("uri", "label", "date", "inline", "url"))


def _digests(state: DatastreamVersion) -> dict[str, str]:
    name, value = (
        state.digest.get("TYPE", "").lower().replace("-", ""),
        state.digest.get("DIGEST", "").strip().lower(),
    )
    # A value that is no digest at all is still a claim, and one that the bytes cannot meet.
    return {name: value} if name in _DIGESTS and value not in ("", "none", "disabled") else {}


def _decoded(text: str) -> str:
    """Names are percent-encoded once or twice, depending on the store and the release."""
    while (plain := unquote(text)) != text:
        text = plain
    return text


def _reference_in(name: str) -> str | None:
    """`pid+datastream+version`, if a file is named as managed content is."""
    plain = _decoded(name)
    if plain.startswith(_AKUBRA):
        parts = plain.removeprefix(_AKUBRA).split("/")
        return "+".join(parts) if len(parts) >= 3 else None
    if re.fullmatch(r"[A-Za-z0-9.-]+[_:][^+]+\+[^+]+\+.+", plain):
        return re.sub("%$", ".", re.sub("[_:]", ":", plain, count=1))
    return None


def _pid_in(path: str) -> str | None:
    """The PID that a file's name or place says it should hold."""
    plain = _decoded(os.path.basename(path))
    if plain.startswith(_AKUBRA):
        return plain.removeprefix(_AKUBRA)
    in_store = re.search(r"/(objects|objectStore|\d{4}/\d{4}/\d\d/\d\d)/", path)
    if in_store and re.fullmatch(r"[A-Za-z0-9.-]+_\S+", plain):
        return plain.replace("_", ":", 1)
    return plain if re.search(r"foxml.*\.xml$", plain) else None


def read(
    directory: str, settings: Settings, datastreams: str | None
) -> Iterator[FoxmlObject | Outcome | Total]:
    for tree in filter(None, (directory, datastreams)):
        recognise.require_directory(tree)
    if recognise.kind_at(directory):
        raise recognise.wrong_kind(directory, recognise.FOXML)
    return _objects(os.path.abspath(directory), datastreams and os.path.abspath(datastreams))


def _objects(directory: str, datastreams: str | None) -> Iterator[FoxmlObject | Outcome | Total]:
    with closing(sqlite3.connect("")) as table:
        table.execute("CREATE TABLE objects (pid TEXT, path BLOB, PRIMARY KEY (pid, path))")
        table.execute(
            "CREATE TABLE content (reference TEXT, path BLOB, used INTEGER,"
            " PRIMARY KEY (reference, path))"
        )
        unlisted: list[OSError] = []
        for tree in filter(None, (directory, datastreams)):
            for path in _files_below(tree, unlisted):
                if reference := _reference_in(printable(os.path.basename(path))):
                    table.execute(
                        "INSERT OR IGNORE INTO content VALUES (?, ?, 0)",
                        (reference, os.fsencode(path)),
                    )
                elif tree == directory and (pid := pid_of(path) or _pid_in(printable(path))):
                    table.execute(
                        "INSERT OR IGNORE INTO objects VALUES (?, ?)", (pid, os.fsencode(path))
                    )
        (count,) = table.execute("SELECT count(DISTINCT pid) FROM objects").fetchone()
        if not unlisted and not count:
            raise recognise.wrong_kind(directory, recognise.FOXML)
        yield Total(count)
        for error in unlisted:
            yield Outcome(str(error.filename), step="walk").fail(error)
        for (pid,) in table.execute("SELECT DISTINCT pid FROM objects"):
            outcome = Outcome(pid)
            with costing_one_object(outcome):
                item = _read_object(table, pid)
            yield outcome if outcome.failure else item
        for reference, path in table.execute("SELECT reference, path FROM content WHERE NOT used"):
            note = "orphan", f"No object refers to {os.fsdecode(path)}, so it was not copied"
            yield Outcome(reference.partition("+")[0], STRAY, notes=[note])


def _files_below(folder: str, unlisted: list[OSError]) -> Iterator[str]:
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    yield from _files_below(entry.path, unlisted)
                elif entry.is_file() and not entry.name.startswith("."):
                    yield entry.path
    except OSError as error:
        unlisted.append(error)


def _read_object(table: sqlite3.Connection, pid: str) -> FoxmlObject:
    path, *twins = (
        os.fsdecode(row[0])
        for row in table.execute("SELECT path FROM objects WHERE pid = ?", (pid,))
    )
    if rival := next((each for each in twins if not filecmp.cmp(path, each, shallow=False)), None):
        raise FilestoreError(
            f"{path} and {rival} both claim this PID. Migrate one tree at a time.", "duplicate-id"
        )
    record, files = parse(path), {}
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
