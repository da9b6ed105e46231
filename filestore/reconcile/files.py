"""Working out which files an object's newest version must have, from Fedora's binaries.

Fedora's links say which file is current; its descriptions, under which role, name and type.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from filestore import times
from filestore.bag.names import ORIGINAL, is_mime_type
from filestore.bag.record import File, Version, file_by_role
from filestore.errors import NotFoundError
from filestore.fedora import layout, rdf
from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import FileRef, origin_key, resolve_link, type_in, was_migrated
from filestore.reconcile.observation import Observation, ObservedBinary
from filestore.store.edits import Edit

GONE_MESSAGE = "Not in Fedora any longer"


class FilePlan:
    """An object's next version, as it takes shape. Nothing is written until its `edit` is."""

    def __init__(self, linked: LinkedObject, observation: Observation) -> None:
        self._linked, self._observation = linked, observation
        self._head = linked.head() or Version(linked.id, 0, "")
        self._next = self._head
        self._deleted: dict[str, File] = {}
        self._messages: dict[str, None] = {}
        #: The binaries whose links must be pointed at the next version, with their roles there.
        self.stale_links: dict[FedoraPath, str] = {}
        #: The binaries whose file, name, type or role changes.
        self.changed: list[FedoraPath] = []
        #: Whether a reader would see the difference. A role alone can wait for further calls.
        self.is_urgent = False

    def edit(self) -> Edit | None:
        """Return the edit that makes the next version, if that differs from the newest."""
        before, after = self._head, self._next
        if after.files == before.files:
            return None
        deleted = self._deleted
        roles = {file.role for file in deleted.values() if not file.origin}

        def is_deleted(file: File) -> bool:
            return origin_key(file) in deleted if file.origin else file.role in roles

        return Edit(
            put=[file for file in after.files if file not in before.files],
            remove={place for place, file in before.tree.items() if file not in after.files},
            delete=is_deleted if deleted else None,
            message=". ".join(self._messages),
        )

    def delete(self, path: FedoraPath, file: File) -> None:
        """Take out the file of a binary that was deleted. Its earlier URLs will answer 410."""
        self._deleted[path.key] = file
        self._replace([file], [])
        self._messages[GONE_MESSAGE] = None
        self.is_urgent = True

    def take(self, binary: ObservedBinary, description_before: bytes = b"") -> None:
        """Make current the file that a binary links to, under its role, name and type.

        Fedora 6 lists a name or type that a PATCH has set beside the one that it goes on
        serving, so only `description_before` the PATCH tells which is newer.
        """
        stored, path, state = self._linked.stored, binary.path, binary.current
        file_ref = resolve_link(stored, state.external_url)
        if not file_ref:
            return
        current = file_of(self._next, path, file_ref)
        if current and self._is_waiting_for_link(current, file_ref, binary):
            return
        role, displaced = self._role(path, state.types, current)
        described = replace(
            _as_described(self._linked, state, file_ref, current, description_before), role=role
        )
        if not current or _visible_facts(current) != _visible_facts(described):
            origin = self.origin(path, described.digests, (described.origin or {}).get("checksums"))
            origin["seen"] = times.from_nanoseconds(binary.latest_date)
            moved = [replace(described, path="", origin=origin), *displaced]
            self._replace([current, *(file_by_role(self._next, role) for _ in displaced)], moved)
            self._messages[_what_changed(current, described)] = None
            self.changed.append(path)
            self.is_urgent |= not current or _visible_facts(
                replace(current, role=role)
            ) != _visible_facts(described)
        is_deleted = stored.is_deleted(stored.bag(file_ref.version).version, file_ref.file)
        if is_deleted or _visible_facts(described) != _visible_facts(file_ref.file):
            self.stale_links[path] = role

    def upload(self, path: FedoraPath, file: File) -> str:
        """Make an upload the binary's file, and return its role.

        The role often comes only after the bytes. Until then a first file is the original.
        """
        binary = self._observation.binaries.get(path)
        file_ref = (
            resolve_link(self._linked.stored, binary.current.external_url) if binary else None
        )
        current = file_of(self._next, path, file_ref)
        types = binary.current.types if binary else ()
        role = (current.role or ORIGINAL) if current else self._free_role(path, types)
        file = replace(file, role=role)
        if not current or _facts(current) != _facts(file):
            self._replace([current], [file])
        self._messages = {"Uploaded": None, **self._messages}
        return role

    def origin(
        self, path: FedoraPath, digests: Mapping[str, str], checksums: Iterable[str] | None
    ) -> dict[str, Any]:
        """Return a file's `origin`. `checksums` are the algorithms that Fedora would list."""
        fedora = self._linked.fedora
        algorithm = fedora.digest_algorithm
        digest = f"{algorithm}:{digests[algorithm]}" if algorithm in digests else None
        origin = {"uri": fedora.url(path), "label": None, "date": times.now()}
        listed = {"checksums": sorted(checksums)} if checksums else {}
        return {**origin, "digest": digest, "description": None, **listed}

    def _replace(self, old: Collection[File | None], new: Collection[File]) -> None:
        kept = (file for file in self._next.files if file not in old)
        self._next = replace(self._next, files=(*kept, *new))

    def _is_waiting_for_link(
        self, current: File, file_ref: FileRef, binary: ObservedBinary
    ) -> bool:
        """Whether `current` was deposited straight into the store, and Fedora has no link to it.

        One that a snapshot links to is not waiting: Fedora has been restored away from it.
        """
        if current.origin or (current.sha256, current.name) == (
            file_ref.file.sha256,
            file_ref.file.name,
        ):
            return False
        fedora, path = self._linked.fedora, binary.path
        states = (fedora.describe(path, snapshot) for snapshot in fedora.snapshots(path))
        file_refs = (resolve_link(self._linked.stored, state.external_url) for state in states)
        return not any(candidate and candidate.file == current for candidate in file_refs)

    def _role(
        self, path: FedoraPath, types: Collection[str], current: File | None
    ) -> tuple[str, list[File]]:
        """Return the binary's role; and any file that only stood in that role, under its own."""
        natural = layout.natural_role(self._linked.owner, path, types)
        if current and not natural and self._only_stands_in(path, current):
            return self._free_role(path, types), []
        if current and current.role and natural in (None, current.role):
            return current.role, []
        holder = file_by_role(self._next, natural) if natural else None
        if natural and holder and (holders_role := self._other_role(holder)):
            return natural, [replace(holder, role=holders_role, path="")]
        if holder and current and current.role and current.role.startswith(f"{natural}-"):
            return current.role, []
        return self._free_role(path, types), []

    def _only_stands_in(self, path: FedoraPath, current: File) -> bool:
        """Whether an upload with a name of its own is the original only because it came first.

        A migration would call it by that name, as soon as it has a sibling.
        """
        if current.role != ORIGINAL or layout.is_minted(path) or len(self._next.files) < 2:
            return False
        history = (file for version in self._linked.stored.history() for file in version.files)
        from_binary = [file for file in history if origin_key(file) == path.key]
        return bool(from_binary) and not any(map(was_migrated, from_binary))

    def _other_role(self, holder: File) -> str | None:
        """Return the role that a file should move to, unless Fedora gives it the one it has."""
        if not (key := origin_key(holder)):
            return None
        owner = self._linked.owner
        path, types = owner.root / key, frozenset[str]()
        if binary := self._observation.binaries.get(path):
            types = binary.current.types
        else:
            with suppress(NotFoundError):
                types = self._linked.fedora.describe(path).types
        is_rightful = layout.natural_role(owner, path, types) == holder.role
        return None if is_rightful else self._free_role(path, types)

    def _free_role(self, path: FedoraPath, types: Collection[str]) -> str:
        taken = {file.role for file in self._next.files}
        unknown = layout.role_from_name(path) if ORIGINAL in taken else ORIGINAL
        preferred = layout.natural_role(self._linked.owner, path, types) or unknown
        return next(role for role in layout.variants(preferred) if role not in taken)


def differs_from(linked: LinkedObject, binary: ObservedBinary, file: File) -> bool:
    """Whether a binary's current state has other bytes, or another name or type, than `file`."""
    state = binary.current
    if file_ref := resolve_link(linked.stored, state.external_url):
        described = _as_described(linked, state, file_ref, file, b"")
        return _visible_facts(replace(described, role=file.role)) != _visible_facts(file)
    digests = {**file.digests, "sha256": file.sha256}
    shared = digests.keys() & state.digests.keys()
    return any(digests[name] != state.digests[name] for name in shared)


def _as_described(
    linked: LinkedObject, state: State, file_ref: FileRef, current: File | None, earlier: bytes
) -> File:
    """Return the linked file, under the name and type that the description gives it."""
    is_same_content = current and current.sha256 == file_ref.file.sha256
    known = [current, file_ref.file] if current and is_same_content else [file_ref.file]
    if linked.fedora.can_lose_links:
        pending = type_in(state.external_url) or ""
        mime_type = pending if is_mime_type(pending) else known[-1].mime_type
    else:
        mime_type = _listed_type(state, earlier, known)
    return replace(file_ref.file, name=_name(state, earlier, known), mime_type=mime_type)


def _listed_type(state: State, earlier: bytes, known: list[File]) -> str:
    """Return the MIME type to store: one just added, else a known one that is still listed."""
    listed, added = _values("hasMimeType", state.description, earlier)
    # Fedora 5 and 6 keep a link's type, but not its parameters.
    bare = {_bare(mime_type) for mime_type in listed}
    still_listed = [file.mime_type for file in known if _bare(file.mime_type) in bare]
    # Fedora's own upgrade from 4 leaves a link with no type at all.
    served = [state.mime_type] if listed else []
    choices = (*added, *still_listed, *served)
    return next(filter(is_mime_type, choices), known[0].mime_type)


def _facts(file: File) -> tuple[object, ...]:
    """Return what must differ for an upload to count as a change."""
    return file.sha256, file.name, file.mime_type, (file.origin or {}).get("checksums")


def file_of(version: Version, path: FedoraPath, file_ref: FileRef | None) -> File | None:
    """Return a binary's file: by its origin, or for a deposit by the role that its link has."""
    for file in version.files:
        if origin_key(file) == path.key:
            return file
    deposit = file_by_role(version, file_ref.file.role) if file_ref and file_ref.file.role else None
    return None if not deposit or origin_key(deposit) else deposit


def from_header(filename: str) -> str:
    """Return the true name, from one that reached Fedora as a header's bytes."""
    with suppress(UnicodeError):
        filename = filename.encode("latin-1").decode()
    return true_name(filename)


def name_and_type(description: bytes) -> set[tuple[str, str]]:
    """Return the names and types that a binary's description lists."""
    predicates = (f"{rdf.EBUCORE}filename", f"{rdf.EBUCORE}hasMimeType")
    return {(name, value) for _, name, value in rdf.triples(description) if name in predicates}


def _values(name: str, description: bytes, earlier: bytes) -> tuple[list[str], list[str]]:
    """Return a property's values, and those of them that an update has just added."""
    now, before = (
        [value for _, predicate, value in rdf.triples(text) if predicate == rdf.EBUCORE + name]
        for text in (description, earlier)
    )
    return now, [value for value in now if earlier and value not in before]


def _name(state: State, earlier: bytes, known: list[File]) -> str:
    """Return the file name to store: one just added, else a known one that is still listed."""
    listed, added = _values("filename", state.description, earlier)
    if not listed and not state.filename and not _values("filename", earlier, b"")[0]:
        return known[0].name  # Fedora 4 takes no name from `filename*`, but we do
    names = listed or [state.filename]
    spellings = {*names, *map(true_name, names), *map(from_header, names)}
    still_listed = [file.name for file in known if file.name in spellings]
    return next(iter([*map(true_name, added), *still_listed, true_name(state.filename)]))


def _bare(mime_type: str) -> str:
    return mime_type.partition(";")[0].strip().lower()


def _visible_facts(file: File) -> tuple[str | None, ...]:
    """Return what a reader sees of a file: its checksum, role, name and type."""
    return file.sha256, file.role, file.name, file.mime_type


def _what_changed(before: File | None, after: File) -> str:
    """Return the message for a version in which `after` takes the place of `before`."""
    if not before or before.sha256 != after.sha256:
        return "Made current again in Fedora"
    words = zip(
        ("role", "name", "type"), _visible_facts(before)[1:], _visible_facts(after)[1:], strict=True
    )
    return f"New {' and '.join(word for word, old, new in words if old != new)} in Fedora"
