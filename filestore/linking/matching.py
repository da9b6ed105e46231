"""Matching the states that Fedora holds with the files that the store holds.

Each rule gives the files that a state may be, likeliest first. The first that holds it is it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from filestore.digests import measure_on_disk
from filestore.errors import ConflictError, DamageError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.linking.links import Link, follow, known_roles, label_of
from filestore.linking.survey import Binary
from filestore.names import UNKNOWN_TYPE, is_mime_type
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
) -> Match:
    """The binaries, each with its role, where the store has its states, and which it lacks."""
    stored.refuse_if_purged()
    newest, known, changes = 0, dict[str, str](), dict[str, list[Link]]()
    for version in stored.history():
        newest, known = version.number, known | known_roles(version)
        for file in version.files:
            earlier = changes.setdefault(file.role or "", [])
            if not (earlier and earlier[-1].file == file):
                earlier.append(Link(version.number, file))
    _refuse_another_owner(known, owner)
    binaries = [replace(each, links=_linked(stored, each)) for each in binaries]
    for binary in binaries:
        for link in binary.links.values():
            if link.file.role:
                known.setdefault(binary.path.key, link.file.role)
    roles = layout.assign_roles(owner, {each.path: each.current.types for each in binaries}, known)
    placed = (
        replace(each, role=roles[each.path], changes=changes.get(roles[each.path], []))
        for each in binaries
    )
    return Match(newest, [_match_bytes(stored, each, is_rolling_back) for each in placed])


def _refuse_another_owner(keys: Iterable[str], owner: FedoraPath) -> None:
    for key in keys:
        if layout.owner_of(owner.root / key).key != owner.key:
            raise ConflictError(
                f"The store's object with this id came from {key}, not from {owner}."
                " Migrate each container into a store of its own.",
                "id-in-use",
            )


def _linked(stored: StoredObject, binary: Binary) -> dict[str | None, Link]:
    """A state that is a link is the file that it names."""
    links = {state.label: follow(stored, state.external_url) for state in binary.states}
    return {label: link for label, link in links.items() if link}


def _snapshot_candidates(binary: Binary, state: State) -> list[Link]:
    """A snapshot is the file copied from its label, or a deposit that a rollback put there.

    Equal bytes under another label will not do: each label has a date and description of its own.
    """
    labelled = [link for link in binary.changes if label_of(link.file) == state.label]
    deposited = [link for link in binary.changes if not link.file.origin]
    deposited.sort(key=lambda link: f"version{link.version}" != state.label)
    return [*reversed(labelled), *deposited]


def _current_candidates(binary: Binary) -> list[Link]:
    """The current state is the last one copied from this binary, or a deposit since.

    An earlier file will not do: the store's current file would then not be Fedora's.
    """
    latest = [link for link in binary.changes if link.file.origin][-1:]
    since = [link for link in binary.changes if not latest or link.version > latest[0].version]
    return [*reversed(since), *latest]


def _comes_with_its_snapshot(binary: Binary, lacking: Sequence[State]) -> bool:
    """A current state that its last snapshot holds, and that is to be copied, needs no version."""
    last = binary.states[-2:-1]
    return bool(lacking) and lacking[-1:] == last and binary.current.holds_the_same(lacking[-1])


def _match_bytes(stored: StoredObject, binary: Binary, is_rolling_back: bool) -> Binary:
    links, lacking = dict(binary.links), list[State]()
    for state in (each for each in binary.states if not each.external_url):
        if state.label:
            candidates = _snapshot_candidates(binary, state)
        elif _comes_with_its_snapshot(binary, lacking):
            continue
        else:
            # Whatever is still to be copied will lie on top, so the current state must follow it.
            candidates = [] if lacking else _current_candidates(binary)
        candidates = [link for link in candidates if _is_described_alike(link, state)]
        if is_rolling_back and not state.label:
            # A rollback passes through older states, and names each a moment after it writes it.
            candidates += binary.changes
        if link := next((each for each in candidates if holds_bytes_of(stored, each, state)), None):
            links[state.label] = link
        else:
            lacking.append(state)
    return replace(binary, links=links, lacking=lacking)


def stored_type(state: State) -> str:
    """The MIME type under which a state is stored."""
    return state.mime_type if is_mime_type(state.mime_type) else UNKNOWN_TYPE


def _is_described_alike(link: Link, state: State) -> bool:
    ours, theirs = (t.replace(" ", "").lower() for t in (link.file.mime_type, stored_type(state)))
    return link.file.name == state.filename and ours == theirs


def holds_bytes_of(stored: StoredObject, link: Link, state: State) -> bool:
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
