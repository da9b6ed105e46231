"""Matching the states that Fedora holds with the files that the store holds.

Each rule gives the files that a state may be, likeliest first. The first that holds it is it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from filestore.bag.record import Version
from filestore.digests import measure_on_disk
from filestore.errors import ConflictError, DamageError
from filestore.fedora import layout
from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.names import UNKNOWN_TYPE, is_mime_type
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
    #: The version that the store was at.
    newest: int
    binaries: list[Binary]


def match(
    stored: StoredObject,
    owner: FedoraPath,
    binaries: Sequence[Binary],
    is_rolling_back: bool = False,
    mend_suspects: bool = False,
) -> Match:
    """The binaries, each with its role, where the store has its states, and which it lacks."""
    stored.refuse_if_purged()
    history = list(stored.history())
    _refuse_another_owner({key for version in history for key in known_roles(version)}, owner)
    binaries = [replace(each, links=_linked(stored, each)) for each in binaries]
    types = {each.path: each.current.types for each in binaries}
    roles = layout.assign_roles(owner, types, _roles_given(history, binaries))
    matched = []
    for binary in binaries:
        role = roles[binary.path]
        binary = replace(binary, role=role, changes=_changes(stored, history, binary.path, role))
        binary = _match_lost_links(stored, binary, mend_suspects)
        matched.append(_match_bytes(stored, binary, is_rolling_back))
    return Match(len(history), matched)


def _roles_given(history: Sequence[Version], binaries: Sequence[Binary]) -> dict[str, str]:
    """A binary keeps the role that it had last, unless another has had that role since."""
    given = [pair for version in history for pair in known_roles(version).items()]
    # The adapter's files have no origin, so only a link tells whose they are.
    linked = [(each.path.key, link.file.role) for each in binaries for link in each.links.values()]
    present = {each.path.key for each in binaries}
    last = {key: role for key, role in [*linked, *given] if role and key in present}
    holders = {role: key for key, role in [*linked, *given] if last.get(key) == role}
    return {key: role for key, role in last.items() if holders[role] == key}


def _changes(
    stored: StoredObject, history: Sequence[Version], binary: FedoraPath, role: str
) -> list[FileRef]:
    """A binary's file is the one that came from it, in any role; or a deposit, in its role."""
    changes: list[FileRef] = []
    for version in history:
        own = [file for file in version.files if origin_key(file) == binary.key]
        own = own or [file for file in version.files if not file.origin and file.role == role]
        own = [file for file in own if not stored.is_deleted(version, file, history[-1])]
        if own and not (changes and changes[-1].file == own[0]):
            changes.append(FileRef(version.number, own[0]))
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
    """A state that is a link is the file that it names."""
    links = {state.label: resolve_link(stored, state.external_url) for state in binary.states}
    return {label: link for label, link in links.items() if link}


def _match_lost_links(stored: StoredObject, binary: Binary, mend_suspects: bool) -> Binary:
    """The stub of a lost link is the file that it pointed to, and not an empty one."""
    lost = lost_links(stored, binary)
    suspect = None if None in lost else suspected_link(stored, binary)
    if suspect and mend_suspects:
        lost[None] = suspect
    links = {**binary.links, **{label: each.link for label, each in lost.items()}}
    types = {label: each.mime_type for label, each in lost.items()}
    return replace(binary, links=links, lost=types, is_suspect=bool(suspect and not mend_suspects))


def _snapshot_candidates(binary: Binary, state: State) -> list[FileRef]:
    """A snapshot is the file copied from its label, or a deposit that a rollback put there.

    Equal bytes under another label will not do: each label has a date and description of its own.
    """
    labelled = [link for link in binary.changes if label_of(link.file) == state.label]
    deposited = [link for link in binary.changes if not was_migrated(link.file)]
    deposited.sort(key=lambda link: f"version{link.version}" != state.label)
    return [*reversed(labelled), *deposited]


def _current_candidates(binary: Binary) -> list[FileRef]:
    """The current state is the last one copied from this binary, or a deposit since.

    An earlier file will not do: the store's current file would then not be Fedora's.
    """
    latest = [link for link in binary.changes if was_migrated(link.file)][-1:]
    since = [link for link in binary.changes if not latest or link.version > latest[0].version]
    return [*reversed(since), *latest]


def _comes_with_its_snapshot(binary: Binary, lacking: Sequence[State]) -> bool:
    """A current state that its last snapshot holds, and that is to be copied, needs no version."""
    last = binary.states[-2:-1]
    return bool(lacking) and lacking[-1:] == last and binary.current.holds_the_same(lacking[-1])


def _match_bytes(stored: StoredObject, binary: Binary, is_rolling_back: bool) -> Binary:
    links, lacking = dict(binary.links), list[State]()
    for state in (
        each for each in binary.states if not each.external_url and each.label not in links
    ):
        if state.label:
            candidates = _snapshot_candidates(binary, state)
        elif _comes_with_its_snapshot(binary, lacking):
            continue
        else:
            # Whatever is still to be copied will lie on top, so the current state must follow it.
            candidates = [] if lacking else _current_candidates(binary)
        candidates = [link for link in candidates if _is_described_alike(link, state)]
        if is_rolling_back:
            # A rollback puts any file under any label, and names it a moment after it writes it.
            candidates += binary.changes
        if link := next((each for each in candidates if holds_bytes_of(stored, each, state)), None):
            links[state.label] = link
        else:
            lacking.append(state)
    return replace(binary, links=links, lacking=lacking)


def stored_type(state: State) -> str:
    """The MIME type under which a state is stored. Of a list of types, that is the first."""
    spellings = (state.mime_type, state.mime_type.partition(",")[0].strip())
    return next(filter(is_mime_type, spellings), UNKNOWN_TYPE)


def is_same_type(one: str, other: str) -> bool:
    return one.replace(" ", "").lower() == other.replace(" ", "").lower()


def _is_described_alike(link: FileRef, state: State) -> bool:
    """Release 1.0 stored a name still encoded, and a list of types as unknown."""
    types = [stored_type(state), *([] if is_mime_type(state.mime_type) else [UNKNOWN_TYPE])]
    is_named_alike = link.file.name in (true_name(state.filename), state.filename)
    return is_named_alike and any(is_same_type(link.file.mime_type, each) for each in types)


def holds_bytes_of(stored: StoredObject, link: FileRef, state: State) -> bool:
    """By every digest that Fedora has; where it has none, by the date that was copied."""
    file = link.file
    if state.size not in (None, file.size):
        return False
    if not state.digests:
        return bool(file.origin and file.origin.get("date") == state.date)
    digests, path = {**file.digests, "sha256": file.sha256}, link.on_disk(stored)
    if not state.digests.keys() <= digests.keys():
        try:
            digests = measure_on_disk(path, state.digests).digests
        except FileNotFoundError:
            raise DamageError(f"{path} is missing. {REPAIR_HINT}", "store-damaged") from None
    return all(digests[name] == digest for name, digest in state.digests.items())
