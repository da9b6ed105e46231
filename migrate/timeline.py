"""From the histories of a FileSet's binaries to the versions of one object.

A live Fedora and its backup both come this way, so they make the same objects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from filestore import times
from filestore.bag.record import File
from filestore.digests import measure_on_disk
from filestore.errors import ConflictError, DamageError
from filestore.fedora import layout
from filestore.fedora.links import Link, follow
from filestore.fedora.server import State
from filestore.names import ORIGINAL, UNKNOWN_TYPE, is_mime_type
from filestore.store.edits import Edit
from filestore.store.objects import REPAIR_HINT, StoredObject
from migrate.model import Piece, Step

#: The snapshot that stands in while the only other one is made again. Sufia hides `auto`.
PLACEHOLDER = "auto-filestore-placeholder"


@dataclass
class Binary:
    """A binary's states, and where the store has each (the current one under None)."""

    path: str
    snapshots: list[State]
    current: State
    etag: str | None = None
    role: str = ORIGINAL
    links: dict[str | None, Link] = field(default_factory=dict)

    @property
    def states(self) -> list[State]:
        """All that are the user's, oldest first."""
        return [each for each in self.snapshots if each.label != PLACEHOLDER] + [self.current]

    @property
    def foreign(self) -> list[State]:
        return [each for each in self.states if each.external_url and each.label not in self.links]


class Timeline:
    """Matches what Fedora holds with what the store holds."""

    def __init__(self, stored: StoredObject, owner: str, binaries: Sequence[Binary]) -> None:
        self._stored, self._binaries = stored, binaries
        self.newest = 0
        #: Every change to each role, oldest first.
        self.changes: dict[str, list[Link]] = {}
        known: dict[str, str] = {}
        stored.refuse_if_purged()
        for version in stored.history():
            self.newest = version.number
            for file in version.files:
                earlier = self.changes.setdefault(file.role or "", [])
                if file.role and not (earlier and earlier[-1].file == file):
                    earlier.append(Link(version.number, file))
                    if key := _key(file):
                        known[key] = file.role
        for key in known:
            if layout.key_of(layout.owner_of(f"/rest/{key}")) != layout.key_of(owner):
                raise ConflictError(
                    f"The store's object with this id came from {key}, not from {owner}."
                    " Migrate each container into a store of its own.",
                    "id-in-use",
                )
        for binary in binaries:
            for state in binary.states:
                if (link := follow(stored, state.external_url)) and link.file.role:
                    known.setdefault(layout.key_of(binary.path), link.file.role)
        roles = layout.assign_roles(
            owner, {each.path: each.current.types for each in binaries}, known
        )
        for binary in binaries:
            binary.role = roles[binary.path]

    def match(self, is_rolling_back: bool = False) -> dict[str, list[State]]:
        """Fill in each binary's links. Returns the states that the store lacks, by role."""
        return {each.role: self._match(each, is_rolling_back) for each in self._binaries}

    def _match(self, binary: Binary, is_rolling_back: bool) -> list[State]:
        *snapshots, current = binary.states
        changes = self.changes.get(binary.role, [])
        binary.links, lacking = {}, []
        for state in binary.states:
            if link := follow(self._stored, state.external_url):
                binary.links[state.label] = link
        for state in (each for each in snapshots if not each.external_url):
            labelled = [
                link
                for link in changes
                if link.file.origin and link.file.origin.get("label") == state.label
            ]
            # After a rollback, Fedora also holds what the adapter deposited.
            deposited = [link for link in changes if not link.file.origin]
            deposited.sort(key=lambda link: f"version{link.version}" != state.label)
            if link := self._first_holding([*reversed(labelled), *deposited], state):
                binary.links[state.label] = link
            else:
                lacking.append(state)
        if current.external_url or (
            lacking and lacking[-1] is snapshots[-1] and current.holds_the_same(lacking[-1])
        ):
            return lacking
        # The current state must be the last one that came from this binary, or the store's
        # current file would be an older one.
        latest = [link for link in changes if link.file.origin][-1:]
        since = [link for link in changes if not latest or link.version > latest[0].version]
        link = None if lacking else self._first_holding([*reversed(since), *latest], current)
        if not link and is_rolling_back:
            # A rollback passes through older states, and names each a moment after it writes it.
            link = self._first_holding(changes, current, by_content_alone=True)
        if link:
            binary.links[None] = link
            return lacking
        return [*lacking, current]

    def _first_holding(
        self, links: Sequence[Link], state: State, by_content_alone: bool = False
    ) -> Link | None:
        for link in links:
            file = link.file
            is_alike = file.name == state.filename and _bare(file.mime_type) == _bare(
                _mime_type(state)
            )
            if not (is_alike or by_content_alone) or state.size not in (None, file.size):
                continue
            if not state.digests:
                if file.origin and file.origin.get("date") == state.date:
                    return link
                continue
            digests = {**file.digests, "sha256": file.sha256}
            if not state.digests.keys() <= digests.keys():
                path = f"{self._stored.bag_directory(link.version)}/{file.path}"
                try:
                    digests = measure_on_disk(path, state.digests).digests
                except FileNotFoundError:
                    raise DamageError(
                        f"{path} is missing. {REPAIR_HINT}", "store-damaged"
                    ) from None
            if all(digests[name] == digest for name, digest in state.digests.items()):
                return link
        return None

    def steps(
        self,
        lacking: dict[str, list[State]],
        server: str,
        system: str,
        opener: Callable[[State], Any],
    ) -> list[Step]:
        """Version N gets the original's Nth state; the other histories end in the last version."""
        columns: dict[str, list[State | File]] = {}
        for binary in self._binaries:
            columns[binary.role] = column = list[State | File](lacking[binary.role])
            if ours := self._displaced(binary, bool(column)):
                column.append(replace(ours, path=""))
        count = max(map(len, columns.values()), default=0)
        steps = [
            Step(Edit(source={"system": system}, message=f"Migrated from {system}"))
            for _ in range(count)
        ]
        paths = {binary.role: binary.path for binary in self._binaries}
        for role, column in sorted(columns.items(), key=lambda item: item[0] != ORIGINAL):
            for step, state in zip(
                steps[0 if role == ORIGINAL else count - len(column) :], column, strict=False
            ):
                if isinstance(state, File):
                    step.edit.put.append(state)
                    continue
                piece = _piece(state, role, server + paths[role], partial(opener, state))
                step.pieces.append(piece)
                step.edit.tag_files[piece.origin["description"]] = state.description
                step.edit.created = step.edit.created or state.date
        return steps

    def _displaced(self, binary: Binary, is_growing: bool) -> File | None:
        """The file that has to be made current again, because older states come after it."""
        link, changes = binary.links.get(None), self.changes.get(binary.role, [])
        if not link or not changes:
            return None
        deposits = [
            each for each in changes if each.version >= link.version and not each.file.origin
        ]
        if is_growing:
            return (deposits[-1] if deposits else link).file
        # A run that was killed between its renames has left an older state on top.
        on_top = changes[-1]
        is_older = (
            on_top.file.origin and on_top.file.origin.get("label") and on_top.version > link.version
        )
        is_fresh = is_older and "migrated" in self._stored.bag(on_top.version).version.source
        return deposits[-1].file if deposits and is_fresh else None


def _key(file: File) -> str | None:
    return (
        layout.key_of(urlsplit(file.origin["uri"]).path)
        if file.origin and "uri" in file.origin
        else None
    )


def _bare(mime_type: str) -> str:
    return mime_type.replace(" ", "").lower()


def _mime_type(state: State) -> str:
    return state.mime_type if is_mime_type(state.mime_type) else UNKNOWN_TYPE


def _piece(state: State, role: str, uri: str, opener: Any) -> Piece:
    origin = {
        "uri": uri,
        "label": state.label,
        "date": state.date,
        "digest": next(
            (f"{name}:{digest}" for name, digest in sorted(state.digests.items())), None
        ),
        "description": f"source/{role}.nt",
    }
    return Piece(
        state.filename,
        role,
        _mime_type(state),
        state.size,
        state.digests,
        state.date or times.now(),
        origin,
        opener,
    )
