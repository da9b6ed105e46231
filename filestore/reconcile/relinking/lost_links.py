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
    """The states that are proved to be stubs, by label."""
    lost = {}
    for state in (each for each in binary.states if each.size == 0 and not each.external_url):
        if named := resolve_link(stored, external_url_in(state.mime_type)):
            # Fedora 5 and 6 store Fedora 4's link as an empty file of that type.
            earlier = (each for each in binary.changes if each.version <= named.version)
            is_stub = external_url_in(named.file.mime_type)
            lost[state.label] = Lost(
                _last_with_bytes(list(earlier)) or named if is_stub else named, None
            )
        elif state.digests == STUB_DIGESTS or _is_older_than_a_link(binary, state):
            lost[state.label] = Lost(_pointed_to(stored, binary, state), state.mime_type)
    return lost


def suspected_link(stored: StoredObject, binary: Binary) -> Lost | None:
    """What an empty current state may have pointed to, where nothing proves it either way."""
    current, link = binary.current, binary.links.get(None)
    if current.digests == STUB_DIGESTS or current.size != 0:
        return None
    if link:
        return _stored_stub(stored, binary, link) if current.external_url else None
    before = binary.changes[-1] if binary.changes else None
    if current.external_url or not before or not before.file.size or _has_marked_links(before):
        return None
    was_never_linked = any(each.size for each in binary.snapshots)
    if was_never_linked or not _was_described_since_its_put(binary):
        return None
    return Lost(_pointed_to(stored, binary, current), current.mime_type)


def _stored_stub(stored: StoredObject, binary: Binary, link: FileRef) -> Lost | None:
    """An empty file that release 1.0 copied, of a date after that of the copy before it."""
    if link.file.size or not was_migrated(link.file) or _has_marked_links(link):
        return None
    before = _last_with_bytes([each for each in binary.changes if each.version < link.version])
    is_later = before and times.to_nanoseconds(link.file.modified) > _arrival(stored, before)
    return Lost(before, link.file.mime_type) if before and is_later else None


def _has_marked_links(link: FileRef) -> bool:
    """Whether the file was stored by a release that marks its stubs."""
    return "checksums" in link.file.origin if link.file.origin else bool(link.file.digests)


def _was_described_since_its_put(binary: Binary) -> bool:
    date = binary.current.date
    return bool(
        binary.written and date and times.to_nanoseconds(date) > binary.written + _ONE_WRITE
    )


def _is_older_than_a_link(binary: Binary, state: State) -> bool:
    """Nothing was PUT since a snapshot was made that holds a link, so the state held one too."""
    dates = (each.date for each in binary.snapshots if each.external_url and each.date)
    written = binary.written if state.holds_the_same(binary.current) else None
    is_copied = any(state.label and label_of(each.file) == state.label for each in binary.changes)
    return not is_copied and any(
        written and times.to_nanoseconds(date) >= written for date in dates
    )


def _pointed_to(stored: StoredObject, binary: Binary, state: State) -> FileRef:
    """The file that was stored, or restored in Fedora, last before this state."""
    events = [(_arrival(stored, link), link) for link in binary.changes]
    copied = {label_of(link.file) for link in binary.changes}
    for snapshot in (each for each in binary.snapshots if each.label not in copied):
        if snapshot.date and (link := _restored(snapshot.label or "", binary.links)):
            events.append((times.to_nanoseconds(snapshot.date), link))
    if not events:
        raise DamageError(
            f"{state.path} is the stub of a link, to a file that the store lacks."
            " Is this the right store? If so, run `filestore-migrate recover`.",
            "missing-from-store",
        )
    events.sort(key=lambda event: event[0])
    until = times.to_nanoseconds(state.date) if state.label and state.date else None
    return ([link for time, link in events if not until or time <= until] or [events[0][1]])[-1]


def _restored(label: str, links: Mapping[str | None, FileRef]) -> FileRef | None:
    """Fedora names the snapshot that it makes before a restore after the one that it restores."""
    named = label.removeprefix("auto-snapshot-before-")
    return None if named == label else links.get(named) or links.get(re.sub(r"-\d+$", "", named))


def _last_with_bytes(changes: list[FileRef]) -> FileRef | None:
    return next((link for link in reversed(changes) if link.file.size), None)


def _arrival(stored: StoredObject, link: FileRef) -> int:
    version = stored.bag(link.version).version
    return times.to_nanoseconds(version.source.get("migrated") or version.created)
