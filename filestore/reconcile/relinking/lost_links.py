"""Telling a link that Fedora has lost from a file that someone emptied.

Fedora 4 keeps a link in the binary's MIME type, so whoever sets that type leaves an empty stub.
Our stubs bear a mark that outlasts this, and that no upload keeps. Those of release 1.0 do not.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from filestore import times
from filestore.errors import DamageError
from filestore.fedora.four import STUB_DIGESTS, external_url_in
from filestore.fedora.states import State
from filestore.reconcile.links import FileRef, label_of, resolve_link, was_migrated
from filestore.reconcile.relinking.survey import Binary
from filestore.store.objects import StoredObject

# A PUT dates the bytes and their description a moment apart.
_ONE_WRITE = 100_000_000


class Lost(NamedTuple):
    """The file that a state pointed to, and the type that was set in the link's place."""

    link: FileRef
    mime_type: str | None


def lost_links(stored: StoredObject, binary: Binary) -> dict[str | None, Lost]:
    """Return the states that are proved to be stubs of lost links, by label."""
    lost = {}
    for state in binary.states:
        if state.size != 0 or state.external_url:
            continue
        if named := resolve_link(stored, external_url_in(state.mime_type)):
            # Fedora 5 and 6 store Fedora 4's link as an empty file of that type.
            file_ref = named
            if external_url_in(named.file.mime_type):  # the store has copied such a stub too
                earlier = [change for change in binary.changes if change.version <= named.version]
                file_ref = _last_with_bytes(earlier) or named
            lost[state.label] = Lost(file_ref, None)
        elif state.digests == STUB_DIGESTS or _is_older_than_a_link(binary, state):
            lost[state.label] = Lost(_pointed_to(stored, binary, state), state.mime_type)
    return lost


def suspected_link(stored: StoredObject, binary: Binary) -> Lost | None:
    """Return what an empty current state may have pointed to, if nothing proves it either way."""
    current, file_ref = binary.current, binary.links.get(None)
    if current.digests == STUB_DIGESTS or current.size != 0:
        return None
    if file_ref:
        return _stored_stub(stored, binary, file_ref) if current.external_url else None
    before = binary.changes[-1] if binary.changes else None
    if current.external_url or not before or not before.file.size or _has_marked_links(before):
        return None
    was_never_linked = any(snapshot.size for snapshot in binary.snapshots)
    if was_never_linked or not _was_described_since_its_put(binary):
        return None
    return Lost(_pointed_to(stored, binary, current), current.mime_type)


def _stored_stub(stored: StoredObject, binary: Binary, file_ref: FileRef) -> Lost | None:
    """Return what was lost, if release 1.0 copied a stub as a later, empty file."""
    if file_ref.file.size or not was_migrated(file_ref.file) or _has_marked_links(file_ref):
        return None
    before = _last_with_bytes(
        [change for change in binary.changes if change.version < file_ref.version]
    )
    is_later = before and times.to_nanoseconds(file_ref.file.modified) > _arrival(stored, before)
    return Lost(before, file_ref.file.mime_type) if before and is_later else None


def _has_marked_links(file_ref: FileRef) -> bool:
    """Whether the file was stored by a release that marks its stubs."""
    return (
        "checksums" in file_ref.file.origin if file_ref.file.origin else bool(file_ref.file.digests)
    )


def _was_described_since_its_put(binary: Binary) -> bool:
    date = binary.current.date
    return bool(
        binary.written and date and times.to_nanoseconds(date) > binary.written + _ONE_WRITE
    )


def _is_older_than_a_link(binary: Binary, state: State) -> bool:
    """Whether nothing was PUT since a snapshot that holds a link, so the state held one too."""
    dates = (
        snapshot.date for snapshot in binary.snapshots if snapshot.external_url and snapshot.date
    )
    written = binary.written if state.holds_the_same(binary.current) else None
    is_copied = any(
        state.label and label_of(change.file) == state.label for change in binary.changes
    )
    return not is_copied and any(
        written and times.to_nanoseconds(date) >= written for date in dates
    )


def _pointed_to(stored: StoredObject, binary: Binary, state: State) -> FileRef:
    """Return the file that was stored, or restored in Fedora, last before this state."""
    events = [(_arrival(stored, file_ref), file_ref) for file_ref in binary.changes]
    copied = {label_of(file_ref.file) for file_ref in binary.changes}
    for snapshot in binary.snapshots:
        if snapshot.label in copied:
            continue
        if snapshot.date and (file_ref := _restored(snapshot.label or "", binary.links)):
            events.append((times.to_nanoseconds(snapshot.date), file_ref))
    if not events:
        raise DamageError(
            f"{state.path} is the stub of a link, to a file that the store lacks."
            " Is this the right store? If so, run `filestore-migrate recover`.",
            "missing-from-store",
        )
    events.sort(key=lambda event: event[0])
    until = times.to_nanoseconds(state.date) if state.label and state.date else None
    earlier = [file_ref for time, file_ref in events if not until or time <= until]
    return earlier[-1] if earlier else events[0][1]


def _restored(label: str, links: Mapping[str | None, FileRef]) -> FileRef | None:
    """Return the file that was restored, if `label` is that of an automatic snapshot.

    Fedora names the snapshot that it makes before a restore after the one that it restores.
    """
    named = label.removeprefix("auto-snapshot-before-")
    return None if named == label else links.get(named) or links.get(re.sub(r"-\d+$", "", named))


def _last_with_bytes(changes: list[FileRef]) -> FileRef | None:
    return next((file_ref for file_ref in reversed(changes) if file_ref.file.size), None)


def _arrival(stored: StoredObject, file_ref: FileRef) -> int:
    """Return when a file reached the store, in nanoseconds."""
    version = stored.bag(file_ref.version).version
    return times.to_nanoseconds(version.source.get("migrated") or version.created)
