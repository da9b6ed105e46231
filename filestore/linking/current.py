"""Keeping an object's newest version as Fedora has its binaries now.

Fedora's links say which file is current; its descriptions, under which role, name and type.
The caller holds the object's `fedora_lock`. Each call can be cut off and repeated.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from filestore import times
from filestore.bag.record import File, Version, with_role
from filestore.errors import NotFoundError
from filestore.fedora import layout, rdf
from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import State
from filestore.linking import gateways, snapshots
from filestore.linking.links import Link, follow, origin_key, type_in, with_type
from filestore.names import ORIGINAL, is_mime_type
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in

#: The `source` of a version that follows a write to Fedora.
GATEWAY = {"system": "gateway"}
_GONE = "Not in Fedora any longer"


@dataclass(frozen=True)
class Follower:
    """One object, and the resource in Fedora that it stands for."""

    fedora: Fedora
    root: Root
    stored: StoredObject
    owner: FedoraPath
    host: str
    author: str | None = None

    def follow_all(self, deleted: Link | None = None) -> bool:
        """Follow every binary, and deletions too. True if that took a new version.

        Only for an object that is known to have been written to: one that this Fedora never
        had would be withdrawn. `deleted` is the link that a binary had before it was deleted.
        """
        before = self.stored.newest_number()
        if head := self._head():
            try:
                owner = self.fedora.look(self.owner)
            except NotFoundError:
                self._withdraw(head)
            else:
                binaries = self.fedora.contents(owner)[0]
                self._drop_all_but({each.path.key for each in binaries}, head, deleted)
                for binary in binaries:
                    self.follow_binary(binary.path, self.fedora.describe(binary.path))
        gateways.mark_settled(self.root, self.stored)
        return self.stored.newest_number() > before

    def follow_binary(
        self, path: FedoraPath, state: State, dry_run: bool = False, earlier: bytes = b""
    ) -> bool:
        """Make the file that this current state links to current. True if it was not.

        `earlier` is the description before an update. Fedora 6 lists a name or type that was
        set that way beside the one that it goes on serving, so only this tells which is newer.
        """
        link, head = follow(self.stored, state.external_url), self._head()
        if not link or not head:
            return False
        held = file_of(head, path, link)
        if held and self._is_unregistered(held, link, path):
            return False
        role, displaced = self._role(head, path, state.types, held)
        known = [held, link.file] if held and held.sha256 == link.file.sha256 else [link.file]
        name, mime_type = _name(state, earlier, known), self._type(state, earlier, known)
        wanted = replace(link.file, role=role, name=name, mime_type=mime_type)
        is_behind = not held or _shown(held) != _shown(wanted)
        if dry_run:
            return is_behind
        if is_behind:
            origin = self.origin(path, wanted.digests, (wanted.origin or {}).get("checksums"))
            moved = [replace(wanted, path="", origin=origin), *displaced]
            message = _what_changed(held, wanted)
            head = self._commit(Edit(moved, _locations(head, [held]), message=message))
        if _shown(wanted) != _shown(link.file):
            self._point_to(Link(head.number, head.file(role=role)), path, state)
        return is_behind

    def role_for_upload(self, path: FedoraPath) -> str:
        """The role often comes only after the bytes. Until then a first file is the original."""
        head = self.stored.head()
        version = head.version if head else None
        if held := version and file_of(version, path, None):
            return held.role or ORIGINAL
        types: Collection[str] = ()
        with suppress(NotFoundError):
            state = self.fedora.describe(path)
            link, types = follow(self.stored, state.external_url), state.types
            if held := version and file_of(version, path, link):
                return held.role or ORIGINAL
        return self._free_role(version, path, types)

    def origin(
        self, path: FedoraPath, digests: Mapping[str, str], checksums: Iterable[str] | None
    ) -> dict[str, Any]:
        """`checksums` are the algorithms that Fedora's description would list."""
        algorithm = self.fedora.digest_algorithm
        digest = f"{algorithm}:{digests[algorithm]}" if algorithm in digests else None
        origin = {"uri": self.fedora.url(path), "label": None, "date": times.now()}
        listed = {"checksums": sorted(checksums)} if checksums else {}
        return {**origin, "digest": digest, "description": None, **listed}

    def _head(self) -> Version | None:
        """None if there is nothing to follow with. What a person withdrew stays withdrawn."""
        head = None if self.stored.is_purged() else self.stored.head()
        if not head or (head.version.withdrawn and head.version.source != GATEWAY):
            return None
        return head.version

    def _is_unregistered(self, held: File, link: Link, path: FedoraPath) -> bool:
        """A deposit that Fedora has yet to hear of stays current. One it has left was undone."""
        if held.origin or (held.sha256, held.name) == (link.file.sha256, link.file.name):
            return False
        states = (self.fedora.describe(path, each) for each in self.fedora.snapshots(path))
        links = (follow(self.stored, state.external_url) for state in states)
        return not any(each and each.file == held for each in links)

    def _type(self, state: State, earlier: bytes, known: list[File]) -> str:
        if self.fedora.keeps_link_in_type:
            changed = type_in(state.external_url) or ""
            return changed if is_mime_type(changed) else known[-1].mime_type
        listed, added = _values("hasMimeType", state.description, earlier)
        # Such a Fedora keeps a link's type, but not its parameters.
        bare = {_bare(each) for each in listed}
        still_listed = [each.mime_type for each in known if _bare(each.mime_type) in bare]
        # Fedora's own upgrade from 4 leaves a link with no type at all.
        served = [state.mime_type] if listed else []
        choices = (*added, *still_listed, *served)
        return next(filter(is_mime_type, choices), known[0].mime_type)

    def _role(
        self, head: Version, path: FedoraPath, types: Collection[str], held: File | None
    ) -> tuple[str, list[File]]:
        """The binary's role, and the file that only stood in that role, under one of its own."""
        natural = layout.natural_role(self.owner, path, types)
        if held and held.role and natural in (None, held.role):
            return held.role, []
        holder = with_role(head, natural) if natural else None
        if natural and holder and (its_own := self._other_role(head, holder)):
            return natural, [replace(holder, role=its_own, path="")]
        if holder and held and held.role and held.role.startswith(f"{natural}-"):
            return held.role, []
        return self._free_role(head, path, types), []

    def _other_role(self, head: Version, holder: File) -> str | None:
        """None if Fedora's description gives this file the role that it has."""
        if not (key := origin_key(holder)):
            return None
        path = self.owner.root / key
        try:
            types = self.fedora.describe(path).types
        except NotFoundError:
            types = frozenset()
        is_rightful = layout.natural_role(self.owner, path, types) == holder.role
        return None if is_rightful else self._free_role(head, path, types)

    def _free_role(self, head: Version | None, path: FedoraPath, types: Collection[str]) -> str:
        taken = {file.role for file in head.files} if head else set()
        unknown = layout.role_from_name(path) if ORIGINAL in taken else ORIGINAL
        wish = layout.natural_role(self.owner, path, types) or unknown
        return next(role for role in layout.variants(wish) if role not in taken)

    def _point_to(self, link: Link, path: FedoraPath, state: State) -> None:
        """So that whoever follows Fedora's own redirect gets the new name and type too."""
        url, pending = link.url(self.host, self.stored), type_in(state.external_url)
        is_stored = pending is None or is_mime_type(pending)
        self.fedora.set_link(path, url if is_stored else with_type(url, pending or ""))

    def _drop_all_but(self, keys: set[str], head: Version, deleted: Link | None) -> None:
        def is_gone(file: File) -> bool:
            if key := origin_key(file):
                return key not in keys
            return bool(deleted and file.role == deleted.file.role)

        if gone := list(filter(is_gone, head.files)):
            self._forget_snapshots(gone)
            self._commit(Edit(remove=_locations(head, gone), message=_GONE))

    def _withdraw(self, head: Version) -> None:
        self._forget_snapshots(head.files)
        edit = Edit(clear="", metadata={}, members=(), bag_info=(), withdraw=True, message=_GONE)
        self._commit(edit)

    def _forget_snapshots(self, files: Iterable[File]) -> None:
        for key in filter(None, map(origin_key, files)):
            snapshots.forget_snapshots(self.root, self.stored, self.owner.root / key)

    def _commit(self, edit: Edit) -> Version:
        edit = replace(edit, author=self.author, source=GATEWAY)
        with staging_in(self.root) as staging:
            return commit(staging, self.stored, layout.id_of(self.owner), [edit])


def file_of(version: Version, path: FedoraPath, link: Link | None) -> File | None:
    """A binary's file: by its origin, or for a deposit by the role that its link has."""
    for file in version.files:
        if origin_key(file) == path.key:
            return file
    deposit = with_role(version, link.file.role) if link and link.file.role else None
    return None if not deposit or origin_key(deposit) else deposit


def from_header(filename: str) -> str:
    """The true name, from one that reached Fedora as a header's bytes."""
    with suppress(UnicodeError):
        filename = filename.encode("latin-1").decode()
    return true_name(filename)


def _values(name: str, description: bytes, earlier: bytes) -> tuple[list[str], list[str]]:
    """A property's values, and those of them that an update has just added."""
    now, before = (
        [value for _, predicate, value in rdf.triples(each) if predicate == rdf.EBUCORE + name]
        for each in (description, earlier)
    )
    return now, [each for each in now if earlier and each not in before]


def _name(state: State, earlier: bytes, known: list[File]) -> str:
    listed, added = _values("filename", state.description, earlier)
    names = listed or [state.filename]
    spellings = {*names, *map(true_name, names), *map(from_header, names)}
    still_listed = [each.name for each in known if each.name in spellings]
    return next(iter([*map(true_name, added), *still_listed, true_name(state.filename)]))


def _bare(mime_type: str) -> str:
    return mime_type.partition(";")[0].strip().lower()


def _shown(file: File) -> tuple[str | None, ...]:
    return file.sha256, file.role, file.name, file.mime_type


def _locations(version: Version, files: Collection[File | None]) -> set[str]:
    return {location for location, file in version.tree.items() if file in files}


def _what_changed(held: File | None, wanted: File) -> str:
    if not held or held.sha256 != wanted.sha256:
        return "Made current again in Fedora"
    words = zip(("role", "name", "type"), _shown(held)[1:], _shown(wanted)[1:], strict=True)
    return f"New {' and '.join(word for word, old, new in words if old != new)} in Fedora"
