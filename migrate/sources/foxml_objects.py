"""One object of Fedora 2 or 3, and the versions that the store needs in order to hold it."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, BinaryIO

from filestore import times
from filestore.bag.names import DiskPaths, check_path, is_mime_type
from filestore.bag.record import File, Version, json_bytes
from filestore.errors import DamageError, FilestoreError
from filestore.fs.digests import Hasher, Readable, measure, measure_on_disk, sha256_of
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from migrate.results.outcomes import Note, Report
from migrate.sources.contract import Opener, Piece, PlannedVersion, damaged_record, open_chunks
from migrate.sources.foxml_files import DatastreamVersion, DigitalObject, decode_base64, open_inline

KEPT_AS = "source/foxml.xml"
URI_PREFIX = "info:fedora/"
_SYSTEM = "Fedora 3"
_DIGESTS = ("md5", "sha1", "sha256", "sha384", "sha512")
_MODEL = "info:fedora/fedora-system:def/model#"
_HIDING = {"d": "Deleted", "i": "Inactive"}
_FROM_FEDORA = ("state", "label", "ownerId", "createdDate", "lastModifiedDate", "external")
Origin = dict[str, Any]


@dataclass
class _EarlierRuns:
    """What earlier runs left in the store."""

    head: Version | None = None
    #: Whether each state was last kept as a hidden one, by its identity.
    is_hidden: dict[tuple[object, ...], bool] = field(default_factory=dict)
    #: The states that some version has as payload, each as its URI and label.
    ever_served: set[tuple[object, object]] = field(default_factory=set)
    #: Whether a run has taken hidden states out of the earlier versions. 1.1 did not.
    has_deleted_hidden: bool = False
    foxml_sha256: str | None = None
    was_withdrawn_for_its_state: bool = False
    #: The digests of the title and the members that the source last gave.
    described: dict[str, str] = field(default_factory=dict)


@dataclass
class FoxmlObject:
    """A Fedora 2 or 3 object, as read from its FOXML."""

    id: str
    path: str
    record: DigitalObject
    #: The file of each managed version that is not inside the FOXML, by its position.
    files: dict[int, str]
    accepts_unproved: bool = False
    #: From DC and RELS-EXT. None leaves what the store has.
    titles: list[str] | None = None
    members: tuple[str, ...] | None = None
    #: DC's creators, descriptions and subjects, by their keys in the metadata.
    dublin_core: dict[str, list[str]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    @property
    def hidden_as(self) -> str | None:
        """The state by which Fedora hid the object, Deleted or Inactive, or else None."""
        return _hiding(self.record.properties.get(f"{_MODEL}state"))

    def source_size(self) -> int | None:
        """Return the size of the FOXML and its managed files, or None if one cannot be seen."""
        try:
            return sum(map(os.path.getsize, (self.path, *self.files.values())))
        except OSError:
            return None

    def survey(self, stored: StoredObject) -> tuple[list[PlannedVersion], Report]:
        """Return the versions that `stored` still lacks, and a report of any oddities."""
        earlier = _earlier_runs_in(stored)
        notes = list(self.notes)
        steps = self._plan_served(earlier, notes)
        self._keep_hidden(steps, earlier, notes)
        if not steps and earlier.foxml_sha256 != measure_on_disk(self.path).sha256:
            steps.append(_new_version(None))
        opener = partial(_open, self.path)
        metadata = self._metadata(earlier.head)
        for step in steps:
            step.large_tag_files[KEPT_AS] = opener
            step.edit.metadata = metadata
        self._describe(steps, earlier)
        if state := self.hidden_as:
            notes.append(("hidden", f"It is {state} in Fedora 3, so it is kept as withdrawn"))
            # An operator who has reverted the withdrawal is not overruled by a mere repeat.
            if steps or not (earlier.was_withdrawn_for_its_state or _is_withdrawn(earlier.head)):
                steps.append(_withdrawal(state))
        return steps, Report(notes=notes)

    def newest(self, name: str) -> Opener | None:
        """Return an opener for a datastream's current content.

        Returns None if Fedora hid the datastream, or held only a reference to it.
        """
        states = [dated for dated in self._dated() if dated[1].datastream["ID"] == name]
        served = [(place, state) for place, state in states if not _hidden_as(state)]
        return self._opener(*served[-1]) if served and not _is_reference(served[-1][1]) else None

    def _dated(self) -> list[tuple[int, DatastreamVersion]]:
        """Return every datastream version with its position in the FOXML, oldest first."""
        return sorted(enumerate(self.record.versions), key=lambda item: self._order(item[1]))

    def _plan_served(self, earlier: _EarlierRuns, notes: list[Note]) -> list[PlannedVersion]:
        """Plan a version for each moment at which a served datastream changed."""
        steps: dict[tuple[int, int], PlannedVersion] = {}
        repeats: Counter[tuple[str, int]] = Counter()
        for position, state in self._dated():
            if _hidden_as(state):
                continue
            name, moment = state.datastream["ID"], self._order(state)[0]
            origin = self._origin(state)
            if _is_reference(state):
                url = origin["url"] = state.location.get("REF")
                if (url or "").lower().startswith("file:"):
                    message = f"{name} only points to {url}, which was not copied. Keep that file"
                    notes.append(("external", message))
            # Two states of one datastream with one date still need a version each.
            key = moment, repeats[name, moment]
            repeats[name, moment] += 1
            if earlier.is_hidden.get(_identity(origin)) is False:
                continue
            step = steps.setdefault(key, _new_version(origin["date"]))
            if _is_reference(state):
                _add_to_source(step, "external", [origin])
            else:
                step.pieces.append(self._piece(position, state, origin, notes))
        return [steps[key] for key in sorted(steps)]

    def _keep_hidden(
        self, steps: list[PlannedVersion], earlier: _EarlierRuns, notes: list[Note]
    ) -> None:
        """Add what Fedora hid to `steps` as tag files, since all payload has a URL."""
        paths = DiskPaths("source/hidden")
        origins = []
        openers = {}
        served = {state.datastream["ID"] for state in self.record.versions if not _hidden_as(state)}
        names, once_served = set(), set()
        for position, state in self._dated():
            if not (why := _hidden_as(state)):
                continue
            name, origin = state.datastream["ID"], self._origin(state)
            path = paths.assign([name, origin["label"] or name])
            place = KEPT_AS if _is_reference(state) else path.rpartition("/")[0]
            message = f"{name} is {why} in Fedora 3, so it is kept in {place}, and not served"
            if _state_key(origin) in earlier.ever_served:
                once_served.add(_state_key(origin))
                message += ". An earlier run stored it; those versions keep it, and answer 410"
            notes.append(("hidden", message))
            if earlier.is_hidden.get(_identity(origin)):
                continue
            names.add(name)
            origins.append(origin | {"title": None, "description": place})
            if not _is_reference(state):
                piece = self._piece(position, state, origin, notes)
                openers[path] = partial(_open_checked, piece)
                if not piece.digests and not piece.is_inline:
                    notes.append(("unproved", f"{origin['uri']} has no digest in the source"))
        if origins:
            if not steps:
                steps.append(_new_version(None))
            steps[-1].large_tag_files.update(openers)
            _add_to_source(steps[-1], "hidden", origins)
            steps[0].edit.remove = (names - served) & set(earlier.head.tree if earlier.head else ())
        # An operator who has reverted the deletion is not overruled by a mere repeat.
        if once_served and (
            origins or not (earlier.has_deleted_hidden or _is_withdrawn(earlier.head))
        ):
            if not steps:
                steps.append(_new_version(None))
            steps[0].edit.delete = partial(_is_one_of, frozenset(once_served))
            steps[0].edit.source = {**steps[0].edit.source, "deleted": "hidden in Fedora 3"}

    def _metadata(self, head: Version | None) -> dict[str, Any]:
        """Return the object's FOXML properties, with any metadata that was added in the store."""
        metadata: dict[str, Any] = {
            name.rpartition("#")[2]: value for name, value in self.record.properties.items()
        }
        external = {
            state.datastream["ID"]: state.location.get("REF")
            for _, state in self._dated()
            if _is_reference(state) and not _hidden_as(state)
        }
        before = head.metadata if head else {}
        added = {name: value for name, value in before.items() if name not in _FROM_FEDORA}
        return added | metadata | ({"external": external} if external else {})

    def _describe(self, steps: list[PlannedVersion], earlier: _EarlierRuns) -> None:
        """Give the last version the titles, descriptions and members, in one of its own if need be.

        Only what changed in the source is given, so that an archivist's later work stays.
        """
        stated: dict[str, Sequence[str] | None] = {"title": self.titles, "members": self.members}
        stated |= {
            name: values
            for name, values in self.dublin_core.items()
            if values or name in earlier.described
        }
        head = earlier.head
        changed = {}
        for name, value in stated.items():
            digest = sha256_of(json_bytes(value))
            if value is not None and digest != earlier.described.get(name):
                changed[name] = digest
        if not changed:
            return
        if not steps and head and not head.withdrawn:
            steps.append(_new_version(None))
            steps[0].edit.metadata, steps[0].edit.message = head.metadata, "Titles and members"
            steps[0].edit.even_if_unchanged = True
            # An archive export holds the content too, which is not stored once more.
            if not any(state.base64 for state in self.record.versions):
                steps[0].large_tag_files[KEPT_AS] = partial(_open, self.path)
        if not steps:
            return
        edit = steps[-1].edit
        edit.source = {**edit.source, "described": changed}
        # A source that never had any takes none away.
        given = {name for name in changed if stated[name] or name in earlier.described}
        if "title" in changed:
            metadata = {"title": self.titles, **(edit.metadata or {})}
            edit.metadata = metadata | ({"title": self.titles} if "title" in given else {})
        for name in self.dublin_core.keys() & given:
            edit.metadata = {**(edit.metadata or {}), name: self.dublin_core[name]}
        if "members" in given:
            edit.members = self.members

    def _order(self, state: DatastreamVersion) -> tuple[int, int]:
        """Return a version's sort key: its time in nanoseconds, and the number in its id."""
        date = state.attributes.get("CREATED") or self.record.properties.get(f"{_MODEL}createdDate")
        try:
            moment = times.to_nanoseconds(date) if date else 0
        except ValueError as error:
            raise damaged_record(f"{self.path}: {error}") from error
        return moment, _number(state.attributes.get("ID", "").rpartition(".")[2])

    def _origin(self, state: DatastreamVersion) -> Origin:
        """Return the record of where a datastream version came from."""
        moment = self._order(state)[0]
        origin = {
            "uri": f"{URI_PREFIX}{self.id}/{state.datastream['ID']}",
            "label": state.attributes.get("ID"),
            "date": times.from_nanoseconds(moment) if moment else None,
            "digest": next((f"{name}:{value}" for name, value in _digests(state).items()), None),
            "title": state.attributes.get("LABEL"),
            "state": state.datastream.get("STATE"),
            "description": KEPT_AS,
        }
        if state.xml:
            # Fedora rewrites AUDIT, and unversioned inline XML, under the same id and date.
            origin["inline"] = measure(open_inline(state.xml, state.namespaces)).sha256
        return origin

    def _opener(self, position: int, state: DatastreamVersion) -> Opener:
        """Return an opener for a datastream version's content. Raise if that is missing."""
        if state.xml:
            return partial(open_inline, state.xml, state.namespaces)
        if state.base64:
            return partial(open_chunks, partial(decode_base64, state.base64))
        if position in self.files:
            return partial(_open, self.files[position])
        name, label = state.datastream["ID"], state.attributes.get("ID")
        what, place = f"{URI_PREFIX}{self.id}/{name} ({label})", state.location.get("REF", "")
        if place.lower().startswith("file:"):
            cause = (
                f"{what} is at {place}, and such a location is never followed. Copy that file into"
                f" the source under the name {self.id}+{name}+{label}"
            )
        else:
            cause = (
                f"The file of {what} was not found. Give its tree with --datastreams, or export"
                " with context=archive"
            )
        raise FilestoreError(f"{cause}; then retry.", "missing-content")

    def _piece(
        self, position: int, state: DatastreamVersion, origin: Origin, notes: list[Note]
    ) -> Piece:
        """Describe a datastream version as a piece, with what can be used to verify it."""
        opener, path = self._opener(position, state), self.files.get(position)
        # The digest of inline XML is over Fedora's own serialisation, so it would prove nothing.
        digests = {} if state.xml else _digests(state)
        # Fedora often left the size at 0, or stale; a digest is the better witness.
        size = os.path.getsize(path) if path and digests else None
        stated = _number(state.attributes.get("SIZE", ""))
        if stated and not digests and not state.xml:
            actual_size = os.path.getsize(path) if path else _size_of(opener)
            if actual_size == stated:
                size = stated
            else:
                notes.append(self._stale_size(origin, actual_size, stated))
        mime_type = state.attributes.get("MIMETYPE", "").strip()
        mime_type = mime_type if is_mime_type(mime_type) else ""
        name, modified = check_path(state.datastream["ID"]), origin["date"] or times.now()
        return Piece(
            name, None, mime_type, size, digests, modified, origin, opener, bool(state.xml)
        )

    def _stale_size(self, origin: Origin, actual_size: int, stated: int) -> Note:
        """Raise for a size that differs from the FOXML's, or return a note if that is allowed."""
        message = (
            f"{origin['uri']} ({origin['label']}) has {actual_size:,} bytes, where its FOXML says"
            f" {stated:,} and gives no digest"
        )
        if not self.accepts_unproved:
            raise DamageError(
                f"{message}. Either the file is damaged, or Fedora left SIZE stale. Look at the"
                " file; to take it as it is, repeat the command with --accept-unproved.",
                "size-mismatch",
            )
        return "unproved", message


def _earlier_runs_in(stored: StoredObject) -> _EarlierRuns:
    """Read from an object's history what earlier runs stored."""
    earlier = _EarlierRuns()
    for version in stored.history():
        served = [file.origin for file in version.files if file.origin]
        for origin in (*served, *version.source.get("external", ())):
            earlier.is_hidden[_identity(origin)] = False
        for origin in version.source.get("hidden", ()):
            earlier.is_hidden[_identity(origin)] = True
        earlier.described.update(version.source.get("described", {}))
        earlier.ever_served.update(map(_state_key, served))
        earlier.has_deleted_hidden |= "deleted" in version.source
        earlier.head = version
        earlier.foxml_sha256 = version.tag_files.get(KEPT_AS, earlier.foxml_sha256)
        earlier.was_withdrawn_for_its_state |= version.withdrawn and "state" in version.source
    return earlier


def _new_version(created: str | None) -> PlannedVersion:
    edit = Edit(source={"system": _SYSTEM}, message="Migrated from FOXML", created=created)
    return PlannedVersion(edit)


def _withdrawal(state: str) -> PlannedVersion:
    edit = Edit(clear="", metadata={}, members=(), bag_info=(), withdraw=True)
    edit.message, edit.source = f"{state} in Fedora 3", {"system": _SYSTEM, "state": state}
    return PlannedVersion(edit)


def _add_to_source(step: PlannedVersion, key: str, origins: list[Origin]) -> None:
    source = step.edit.source
    step.edit = replace(step.edit, source={**source, key: [*source.get(key, ()), *origins]})


def _is_withdrawn(head: Version | None) -> bool:
    return bool(head and head.withdrawn)


def _hiding(state: str | None) -> str | None:
    """Return Deleted, Inactive or None for a state, which may be a letter, a word or a URI."""
    return _HIDING.get((state or "").rpartition("#")[2].strip()[:1].lower())


def _hidden_as(state: DatastreamVersion) -> str | None:
    return _hiding(state.datastream.get("STATE")) or _hiding(state.attributes.get("STATE"))


def _is_reference(state: DatastreamVersion) -> bool:
    """Whether a datastream is External or Redirect, so that Fedora holds only its URL."""
    return state.datastream.get("CONTROL_GROUP") in ("E", "R")


def _number(text: str) -> int:
    return int(text) if text.isdecimal() and len(text) < 20 else 0


def _open(path: str) -> BinaryIO:
    return open(path, "rb", buffering=0)


def _size_of(opener: Opener) -> int:
    with opener() as stream:
        return measure(stream).size


@contextmanager
def _open_checked(piece: Piece) -> Iterator[Readable]:
    """Open a piece so that reading it verifies its digest, which storing a tag file does not."""
    with piece.open() as stream:
        yield _VerifyingStream(stream, piece)


class _VerifyingStream:
    def __init__(self, stream: Readable, piece: Piece) -> None:
        self._stream, self._piece, self._hasher = stream, piece, Hasher(piece.digests)

    def read(self, size: int, /) -> bytes:
        chunk, piece = self._stream.read(size), self._piece
        self._hasher.update(chunk)
        digests = {} if chunk else self._hasher.content().digests
        if digests and any(digests[name] != digest for name, digest in piece.digests.items()):
            raise DamageError(
                f"{piece.origin['uri']} ({piece.origin['label']}) does not have its FOXML's digest."
                " Restore it in the source from a backup, then retry.",
                "digest-mismatch",
            )
        return chunk


def _state_key(origin: Mapping[str, Any]) -> tuple[object, object]:
    return origin.get("uri"), origin.get("label")


def _is_one_of(states: frozenset[tuple[object, object]], file: File) -> bool:
    return _state_key(file.origin or {}) in states


def _identity(origin: Any) -> tuple[object, ...]:
    """Return the key by which a later run recognises a datastream version."""
    return tuple(origin.get(name) for name in ("uri", "label", "date", "inline", "url"))


def _digests(state: DatastreamVersion) -> dict[str, str]:
    """Return the digest that the FOXML claims for a version, by algorithm, if there is one."""
    name, value = (
        state.digest.get("TYPE", "").lower().replace("-", ""),
        state.digest.get("DIGEST", "").strip().lower(),
    )
    # A value that is no digest at all is still a claim, and one that the bytes cannot meet.
    return {name: value} if name in _DIGESTS and value not in ("", "none", "disabled") else {}
