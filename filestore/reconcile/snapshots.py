"""The true date and description of each snapshot.

Fedora 4 can neither backdate a snapshot nor give it an old description, so relinking loses both.
A copied snapshot has them in its file's `origin` and under `source/`; any other, in an event.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from filestore import times
from filestore.bag.record import file_by_path
from filestore.errors import DamageError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.fs.digests import sha256_of
from filestore.reconcile.links import FileRef, label_of, origin_key, resolve_link
from filestore.reconcile.relinking.survey import Binary
from filestore.store import sidecars
from filestore.store.objects import REPAIR_HINT, StoredObject, open_recorded
from filestore.store.root import Root
from filestore.store.staging import staging_in

_MADE, _DELETED = "snapshot", "snapshot-deletion"


class Recorded(NamedTuple):
    """A snapshot as the store has recorded it."""

    label: str
    date: str
    link: FileRef
    #: The description, unless it is a tag file of the link's version.
    text: str | None = None

    def description(self, stored: StoredObject) -> str:
        """Return the snapshot's description in N-Triples, checking its checksum.

        Its URIs have the host by which Fedora was reached at the time.
        """
        if self.text is not None:
            return self.text
        number, path = self.link.version, (self.link.file.origin or {})["description"]
        what = f"{path} in version {number} of {stored.id}"
        with open_recorded(f"{stored.bag_directory(number)}/{path}", what) as file:
            data = file.read()
        if sha256_of(data) != stored.bag(number).version.tag_files[path]:
            raise DamageError(f"{what} does not match its recorded digest. {REPAIR_HINT}")
        return data.decode(errors="replace")


def recorded(stored: StoredObject, binary: FedoraPath) -> dict[str, Recorded]:
    """Return the snapshots that the store knows this binary to have, by label, oldest first."""
    by_label: dict[str, Recorded] = {}
    events = _events(stored, binary)
    seen = []
    for version in stored.history():
        for file in version.files:
            if origin_key(file) != binary.key:
                continue
            origin, label = file.origin or {}, label_of(file)
            # A file keeps its origin in later versions. Its description is where it arrived.
            if label and origin not in seen and origin.get("description") in version.tag_files:
                seen.append(origin)
                date = origin.get("date") or version.created
                by_label[label] = Recorded(label, date, FileRef(version.number, file))
        while events and events[0]["after"] <= version.number:
            _apply(events.pop(0), stored, by_label)
    return dict(sorted(by_label.items(), key=lambda item: times.to_nanoseconds(item[1].date)))


def deleted_labels(stored: StoredObject, binary: FedoraPath) -> set[str]:
    """Return the labels of the snapshots that were deleted, and not made again."""
    labels = {event["label"] for event in _events(stored, binary) if event["type"] == _DELETED}
    return labels - recorded(stored, binary).keys() if labels else labels


def _events(stored: StoredObject, binary: FedoraPath) -> list[dict[str, Any]]:
    """Return the events that made or deleted a binary's snapshots, oldest first."""
    endings = (f"-{_MADE}.json", f"-{_DELETED}.json")
    events = (stored.read_note(name) for name in stored.event_names() if name.endswith(endings))
    return sorted(
        (event for event in events if event["binary"] == binary.key),
        key=lambda event: (event["after"], times.to_nanoseconds(event["time"])),
    )


def _apply(event: dict[str, Any], stored: StoredObject, by_label: dict[str, Recorded]) -> None:
    """Add to `by_label` the snapshot that an event made, or remove the one that it deleted."""
    label = event["label"]
    if event["type"] == _DELETED:
        by_label.pop(label, None)
        return
    file = file_by_path(stored.bag(event["version"]).version, event["file"])
    if not file:
        raise DamageError(
            f"The event of the snapshot {label} of {stored.id} names a file that it lacks."
            " Copy the object's events/ back from a replica or a backup."
        )
    by_label[label] = Recorded(
        label, event["date"], FileRef(event["version"], file), event["description"]
    )


def keep_unrecorded(root: Root, stored: StoredObject, binaries: Iterable[Binary]) -> None:
    """Record each snapshot of these matched binaries that the store has no record of."""
    for binary in binaries:
        known = recorded(stored, binary.path) if binary.snapshots else {}
        for state in binary.states[:-1]:
            file_ref = binary.links.get(state.label)
            kept = known.get(state.label or "")
            is_known = kept and file_ref and kept.link.file.sha256 == file_ref.file.sha256
            if file_ref and not is_known and not state.is_permanent:
                _note_made(root, stored, binary.path, state, file_ref)


def record_changes(
    root: Root,
    stored: StoredObject,
    binary: FedoraPath,
    states: Iterable[State],
    was_deleted: Callable[[str], bool],
) -> None:
    """Record the snapshots among `states` that are new, and each label that `was_deleted`."""
    known = recorded(stored, binary)
    for label in list(filter(was_deleted, known)):
        _note_deleted(root, stored, binary, known.pop(label))
    for state in states:
        file_ref = resolve_link(stored, state.external_url)
        if file_ref and state.label not in known and not state.is_permanent:
            _note_made(root, stored, binary, state, file_ref)


def forget_snapshots(root: Root, stored: StoredObject, binary: FedoraPath) -> None:
    """Record that a binary's snapshots went with it. Another at its path may use their labels."""
    for snapshot in recorded(stored, binary).values():
        _note_deleted(root, stored, binary, snapshot)


def _note_made(
    root: Root, stored: StoredObject, binary: FedoraPath, state: State, file_ref: FileRef
) -> None:
    details = {"label": state.label, "date": state.date, "version": file_ref.version}
    text = state.description.decode(errors="replace")
    _note(root, stored, _MADE, binary, **details, file=file_ref.file.path, description=text)


def _note_deleted(root: Root, stored: StoredObject, binary: FedoraPath, gone: Recorded) -> None:
    details = {"label": gone.label, "date": gone.date, "version": gone.link.version}
    _note(root, stored, _DELETED, binary, **details)


def _note(root: Root, stored: StoredObject, kind: str, binary: FedoraPath, **rest: object) -> None:
    event = sidecars.event(kind, binary=binary.key, after=stored.newest_number(), **rest)
    with staging_in(root) as staging:
        sidecars.write_note(staging, stored, *event)
