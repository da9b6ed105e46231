"""The states that a rebuilt binary goes through, each as a link to the store."""

from typing import NamedTuple

from filestore.bag.record import File, Version, file_by_role
from filestore.errors import FilestoreError
from filestore.fedora.names import name_for_fedora, true_name
from filestore.reconcile import snapshots
from filestore.reconcile.links import FileRef, origin_key
from filestore.reconcile.losses import is_accepted_loss
from filestore.reconcile.metadata import ntriples
from filestore.reconcile.metadata.resources import FILENAME
from filestore.store.objects import StoredObject
from migrate.rebuild.catalogue import Entry


class Stage(NamedTuple):
    """One state to give a binary. The last has no label: it is the current state."""

    label: str | None
    file_ref: FileRef
    filename: str


def history_of(stored: StoredObject, entry: Entry) -> list[Stage]:
    """Return the states to give a binary: its snapshots in order, then the current one.

    There are none if the binary was deleted after its description had been kept.
    """
    changes: list[FileRef] = []
    head, was_deleted = None, False
    for head in stored.history():
        file = _file_in(head, entry)
        if file and stored.is_deleted(head, file):
            was_deleted = True
        elif file and not (changes and _state(changes[-1].file) == _state(file)):
            changes.append(FileRef(head.number, file))
    if not changes and not was_deleted:
        raise FilestoreError(
            f"The store has the description of {entry.old_path}, but not its bytes. Migrate that"
            " object from the old Fedora or its backup, then run this again.",
            "missing-content",
        )
    recorded = list(snapshots.recorded(stored, entry.old_path).values())
    current = _file_in(head, entry) if head else None
    if not current and changes and is_accepted_loss(stored, entry.resource.external_url):
        current = changes[-1].file  # its snapshots must come back, and a binary needs a state
    if not current:
        return []
    # Fedora 6 calls its mementos by their dates, and the store is not told of later ones.
    if any(not snapshot.label.isdigit() for snapshot in recorded) or _came_with_labels(
        changes, recorded
    ):
        earlier = []
        for snapshot in recorded:
            names = _names_in(snapshot.description(stored))
            earlier.append(
                Stage(snapshot.label, snapshot.link, _spelled(snapshot.link.file, names))
            )
    else:
        earlier = [
            Stage(f"version{number}", file_ref, _spelled(file_ref.file, []))
            for number, file_ref in enumerate(changes, 1)
        ]
    file_ref = next(
        change for change in reversed(changes) if _state(change.file) == _state(current)
    )
    if earlier and _state(earlier[-1].file_ref.file) == _state(current):
        file_ref = earlier[-1].file_ref
    return [*earlier, Stage(None, file_ref, _spelled(current, entry.resource.values(FILENAME)))]


def _came_with_labels(changes: list[FileRef], recorded: list[snapshots.Recorded]) -> bool:
    """Whether a binary came from Fedora 4, and had no snapshot there.

    A binary of Fedora 4 with no snapshot gets none. The adapter made one for each deposit.
    """
    origins = [change.file.origin or {} for change in changes]
    return not recorded and all("sha1" in (origin.get("digest") or "") for origin in origins)


def _file_in(version: Version, entry: Entry) -> File | None:
    """Return an entry's file in one version: by its origin, or for a deposit by its role."""
    from_binary = (file for file in version.files if origin_key(file) == entry.old_path.key)
    deposit = file_by_role(version, entry.role) if entry.role else None
    return next(from_binary, deposit if deposit and not origin_key(deposit) else None)


def _state(file: File) -> tuple[str, str, str]:
    return file.sha256, file.name, file.mime_type


def _names_in(description: str) -> list[str]:
    triples = ntriples.parse(description, "a snapshot")
    return [
        ntriples.value_of(triple.object)
        for triple in triples
        if triple.predicate == f"<{FILENAME}>"
    ]


def _spelled(file: File, in_fedora: list[str]) -> str:
    """Return a file's name as Fedora spelled it, unless the file has been renamed since."""
    fitting = (name for name in in_fedora if file.name in (name, true_name(name)))
    return next(fitting, name_for_fedora(file.name))
