"""Matching the states that Fedora holds with the files that the store holds.

Each rule gives the files that a state may be, likeliest first. The first that holds it is it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from filestore.bag.names import UNKNOWN_TYPE, is_mime_type
from filestore.bag.record import Version
from filestore.errors import ConflictError, DamageError
from filestore.fedora import layout
from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.fs.digests import measure_on_disk
from filestore.reconcile.links import (
    FileRef,
    known_roles,
    label_of,
    origin_key,
    resolve_link,
    was_migrated,
)
from filestore.reconcile.relinking.lost_links import lost_links, suspected_link
from filestore.reconcile.relinking.survey import Binary
from filestore.store.objects import REPAIR_HINT, StoredObject


class Match(NamedTuple):
    """An object's binaries, matched with the store as it was at one version."""

    #: The version that the store was at.
    newest: int
    binaries: list[Binary]


def match(
    stored: StoredObject,
    owner: FedoraPath,
    binaries: Sequence[Binary],
    *,
    is_rolling_back: bool = False,
    relink_suspects: bool = False,
) -> Match:
    """Return the binaries, each with its role, where the store has its states, and which it lacks.

    With `relink_suspects`, an empty state that may be a lost link is taken for one.
    """
    stored.refuse_if_purged()
    history = list(stored.history())
    _refuse_another_owner({key for version in history for key in known_roles(version)}, owner)
    binaries = [replace(binary, links=_linked(stored, binary)) for binary in binaries]
    types = {binary.path: binary.current.types for binary in binaries}
    roles = layout.assign_roles(owner, types, _roles_given(history, binaries))
    matched = []
    for binary in binaries:
        role = roles[binary.path]
        binary = replace(binary, role=role, changes=_changes(stored, history, binary.path, role))
        binary = _match_lost_links(stored, binary, relink_suspects=relink_suspects)
        matched.append(_match_bytes(stored, binary, is_rolling_back=is_rolling_back))
    return Match(len(history), matched)


def _roles_given(history: Sequence[Version], binaries: Sequence[Binary]) -> dict[str, str]:
    """Return the role that each binary already has, by the key of its path.

    A binary keeps the role that it had last, unless another has had that role since.
    """
    given = [pair for version in history for pair in known_roles(version).items()]
    # The adapter's files have no origin, so only a link tells whose they are.
    linked = [
        (binary.path.key, file_ref.file.role)
        for binary in binaries
        for file_ref in binary.links.values()
    ]
    present = {binary.path.key for binary in binaries}
    last = {key: role for key, role in [*linked, *given] if role and key in present}
    holders = {role: key for key, role in [*linked, *given] if last.get(key) == role}
    return {key: role for key, role in last.items() if holders[role] == key}


def _changes(
    stored: StoredObject, history: Sequence[Version], binary: FedoraPath, role: str
) -> list[FileRef]:
    """Return each change to a binary's file in the store, oldest first.

    A binary's file is the one that came from it, in any role; or a deposit, in its role.
    """
    changes: list[FileRef] = []
    for version in history:
        files = [file for file in version.files if origin_key(file) == binary.key]
        files = files or [file for file in version.files if not file.origin and file.role == role]
        files = [file for file in files if not stored.is_deleted(version, file, history[-1])]
        if files and not (changes and changes[-1].file == files[0]):
            changes.append(FileRef(version.number, files[0]))
    return changes


def _refuse_another_owner(keys: Iterable[str], owner: FedoraPath) -> None:
    for key in keys:
        if layout.owner_of(owner.root / key).key != owner.key:
            raise ConflictError(
                f"The store's object with this id came from {key}, not from {owner}."
                " Set FEDORA_URL to Fedora's REST root, so that one store serves both.",
                "id-in-use",
            )


def _linked(stored: StoredObject, binary: Binary) -> dict[str | None, FileRef]:
    """Return the stored file that each state links to, by label."""
    links = {state.label: resolve_link(stored, state.external_url) for state in binary.states}
    return {label: file_ref for label, file_ref in links.items() if file_ref}


def _match_lost_links(stored: StoredObject, binary: Binary, *, relink_suspects: bool) -> Binary:
    """Return the binary with its lost links matched.

    The stub of a lost link is the file that it pointed to, and not an empty one.
    """
    lost = lost_links(stored, binary)
    suspect = None if None in lost else suspected_link(stored, binary)
    if suspect and relink_suspects:
        lost[None] = suspect
    links = {**binary.links, **{label: stub.link for label, stub in lost.items()}}
    types = {label: stub.mime_type for label, stub in lost.items()}
    return replace(
        binary, links=links, lost=types, is_suspect=bool(suspect and not relink_suspects)
    )


def _snapshot_candidates(binary: Binary, state: State) -> list[FileRef]:
    """Return the files that a snapshot may be, likeliest first.

    A snapshot is the file copied from its label, or a deposit that a rollback put there.

    Equal bytes under another label will not do: each label has a date and description of its own.
    """
    labelled = [file_ref for file_ref in binary.changes if label_of(file_ref.file) == state.label]
    deposited = [file_ref for file_ref in binary.changes if not was_migrated(file_ref.file)]
    deposited.sort(key=lambda file_ref: f"version{file_ref.version}" != state.label)
    return [*reversed(labelled), *deposited]


def _current_candidates(binary: Binary) -> list[FileRef]:
    """Return the files that the current state may be, likeliest first.

    The current state is the last one copied from this binary, or a deposit since.

    An earlier file will not do: the store's current file would then not be Fedora's.
    """
    latest = [file_ref for file_ref in binary.changes if was_migrated(file_ref.file)][-1:]
    since = [
        file_ref
        for file_ref in binary.changes
        if not latest or file_ref.version > latest[0].version
    ]
    return [*reversed(since), *latest]


def _comes_with_its_snapshot(binary: Binary, lacking: Sequence[State]) -> bool:
    """Whether the last snapshot is to be copied, and holds the current state too.

    The current state then needs no version of its own.
    """
    last = binary.states[-2:-1]
    return bool(lacking) and lacking[-1:] == last and binary.current.holds_the_same(lacking[-1])


def _match_bytes(stored: StoredObject, binary: Binary, *, is_rolling_back: bool) -> Binary:
    """Return the binary with each state that has bytes either matched, or listed as lacking."""
    links = dict(binary.links)
    lacking: list[State] = []
    for state in binary.states:
        if state.external_url or state.label in links:
            continue
        if state.label:
            candidates = _snapshot_candidates(binary, state)
        elif _comes_with_its_snapshot(binary, lacking):
            continue
        else:
            # Whatever is still to be copied will lie on top, so the current state must follow it.
            candidates = [] if lacking else _current_candidates(binary)
        candidates = [file_ref for file_ref in candidates if _is_described_alike(file_ref, state)]
        if is_rolling_back:
            # A rollback puts any file under any label, and names it a moment after it writes it.
            candidates += binary.changes
        for candidate in candidates:
            if holds_bytes_of(stored, candidate, state):
                links[state.label] = candidate
                break
        else:
            lacking.append(state)
    return replace(binary, links=links, lacking=lacking)


def stored_type(state: State) -> str:
    """Return the MIME type under which a state is stored. Of a list of types, that is the first."""
    spellings = (state.mime_type, state.mime_type.partition(",")[0].strip())
    return next(filter(is_mime_type, spellings), UNKNOWN_TYPE)


def is_same_type(one: str, other: str) -> bool:
    """Whether two MIME types are equal, apart from case and spaces."""
    return one.replace(" ", "").lower() == other.replace(" ", "").lower()


def _is_described_alike(file_ref: FileRef, state: State) -> bool:
    """Whether a stored file has a state's name and type.

    Release 1.0 stored a name still encoded, and a list of types as unknown.
    """
    types = [stored_type(state), *([] if is_mime_type(state.mime_type) else [UNKNOWN_TYPE])]
    is_named_alike = file_ref.file.name in (true_name(state.filename), state.filename)
    return is_named_alike and any(
        is_same_type(file_ref.file.mime_type, mime_type) for mime_type in types
    )


def holds_bytes_of(stored: StoredObject, file_ref: FileRef, state: State) -> bool:
    """Whether a stored file has a state's bytes.

    That is judged by every digest that Fedora has; where it has none, by the date that was copied.
    """
    file = file_ref.file
    if state.size not in (None, file.size):
        return False
    if not state.digests:
        return bool(file.origin and file.origin.get("date") == state.date)
    digests, path = {**file.digests, "sha256": file.sha256}, file_ref.on_disk(stored)
    if not state.digests.keys() <= digests.keys():
        try:
            digests = measure_on_disk(path, state.digests).digests
        except FileNotFoundError:
            raise DamageError(f"{path} is missing. {REPAIR_HINT}", "store-damaged") from None
    return all(digests[name] == digest for name, digest in state.digests.items())
