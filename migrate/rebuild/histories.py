"""The states that a rebuilt binary goes through, each as a link to the store."""

from typing import NamedTuple

from filestore.bag.record import File, Version, with_role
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
    """The last has no label: it is the current state."""

    label: str | None
    link: FileRef
    filename: str


def history_of(stored: StoredObject, entry: Entry) -> list[Stage]:
    """Empty if the binary was deleted after its description had been kept."""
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
    if any(not each.label.isdigit() for each in recorded) or _came_with_labels(changes, recorded):
        earlier = [
            Stage(
                each.label, each.link, _spelled(each.link.file, _names_in(each.description(stored)))
            )
            for each in recorded
        ]
    else:
        earlier = [
            Stage(f"version{number}", link, _spelled(link.file, []))
            for number, link in enumerate(changes, 1)
        ]
    link = next(each for each in reversed(changes) if _state(each.file) == _state(current))
    if earlier and _state(earlier[-1].link.file) == _state(current):
        link = earlier[-1].link
    return [*earlier, Stage(None, link, _spelled(current, entry.resource.values(FILENAME)))]


def _came_with_labels(changes: list[FileRef], recorded: list[snapshots.Recorded]) -> bool:
    """A binary of Fedora 4 with no snapshot gets none. The adapter made one for each deposit."""
    origins = [each.file.origin or {} for each in changes]
    return not recorded and all("sha1" in (each.get("digest") or "") for each in origins)


def _file_in(version: Version, entry: Entry) -> File | None:
    own = (file for file in version.files if origin_key(file) == entry.old_path.key)
    deposit = with_role(version, entry.role) if entry.role else None
    return next(own, deposit if deposit and not origin_key(deposit) else None)


def _state(file: File) -> tuple[str, str, str]:
    return file.sha256, file.name, file.mime_type


def _names_in(description: str) -> list[str]:
    triples = ntriples.parse(description, "a snapshot")
    return [ntriples.value_of(each.object) for each in triples if each.predicate == f"<{FILENAME}>"]


def _spelled(file: File, in_fedora: list[str]) -> str:
    """As Fedora had the name, unless the file has had another since."""
    fitting = (each for each in in_fedora if file.name in (each, true_name(each)))
    return next(fitting, name_for_fedora(file.name))
