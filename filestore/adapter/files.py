"""One file of an object through all its versions: its history, additions and its deletion.

These go by the bags alone, and never ask Fedora.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from filestore.bag.names import ORIGINAL
from filestore.bag.record import File, Version, file_by_role
from filestore.errors import ConflictError, NotFoundError
from filestore.fedora.layout import variants
from filestore.reconcile.links import origin_key, was_migrated
from filestore.store.commit import commit
from filestore.store.edits import Edit, depositing
from filestore.store.objects import StoredObject, refuse_if_withdrawn
from filestore.store.staging import Staging


@dataclass(frozen=True)
class Revision:
    """One content of a file. Versions that only rename it, or change other files, add none."""

    #: The version of the object in which it arrived. This names it for ever.
    number: int
    created: str
    #: The last version that holds it, and the file as it is there.
    version: Version
    file: File


def lineage(stored: StoredObject, head: Version, role: str) -> Iterator[tuple[Version, File]]:
    """Yield the file that has `role`, in each version that holds it, newest first.

    A binary of Fedora's is known by its origin: it may have had another role at first, and
    another binary may have had this one.
    """
    key = None
    other_keys: set[str | None] = set()
    for number in range(head.number, 0, -1):
        version = head if number == head.number else stored.bag(number).version
        file = next(
            (candidate for candidate in version.files if key and origin_key(candidate) == key), None
        )
        if not file and (file := file_by_role(version, role)):
            file_key = origin_key(file)
            if file_key and (key or file_key in other_keys):
                file = None
        other_keys.update(
            origin_key(candidate) for candidate in version.files if candidate is not file
        )
        if file:
            key, role = key or origin_key(file), file.role or role
            yield version, file


def revisions(stored: StoredObject, head: Version, role: str) -> list[Revision]:
    """Return the history of a file that the object has now, oldest first."""
    stored.file(head, role=role)
    newest_first: list[Revision] = []
    for version, file in lineage(stored, head, role):
        if stored.is_deleted(version, file, head):
            continue
        created = file.modified if was_migrated(file) else version.created
        later = newest_first[-1].file if newest_first else None
        if later and (later.sha256, later.modified) == (file.sha256, file.modified):
            newest_first[-1] = replace(newest_first[-1], number=version.number, created=created)
        else:
            newest_first.append(Revision(version.number, created, version, file))
    return newest_first[::-1]


def add_file(
    staging: Staging, stored: StoredObject, object_id: str, file: File, change: Edit
) -> tuple[Version, str]:
    """Add a received file beside the object's others. Returns the newest version and its role.

    If the object has these bytes under this name, or from Fedora, that file is the answer and
    nothing is added. `change` has the author and the message.
    """

    def plan(head: Version | None) -> Edit:
        # Putting a file again adds no version, unless its stored bytes have rotted.
        same = head and _same_file(stored, head, file)
        return replace(change, put=[same or replace(file, role=_unused_role(stored))])

    version, edit = _commit_planned(staging, stored, object_id, plan)
    return version, edit.put[0].role or ORIGINAL


def add_revision(
    staging: Staging, stored: StoredObject, object_id: str, file: File, change: Edit
) -> Version:
    """Make a received file the next revision of the one with its role, whatever its bytes."""

    def plan(head: Version | None) -> Edit:
        if not head:
            raise NotFoundError(f"There is no object {object_id}. Check the id.")
        current = stored.file(head, role=file.role)
        named = replace(file, name=file.name or current.name)
        return depositing(named, change.author, change.message, even_if_unchanged=True)

    return _commit_planned(staging, stored, object_id, plan)[0]


def delete_file(
    staging: Staging, stored: StoredObject, object_id: str, role: str, change: Edit
) -> None:
    """Delete the file that has `role` from every version. Its bytes stay in the bag."""

    def identity(file: File) -> tuple[str, str, str | None]:
        return file.path, file.sha256, origin_key(file)

    def plan(head: Version | None) -> Edit:
        if not head:
            raise NotFoundError(f"There is no object {object_id}. Check the id.")
        to_delete = {identity(file) for _, file in lineage(stored, head, role)}
        return replace(change, delete=lambda file: identity(file) in to_delete)

    _commit_planned(staging, stored, object_id, plan)


def _commit_planned(
    staging: Staging, stored: StoredObject, object_id: str, plan: Callable[[Version | None], Edit]
) -> tuple[Version, Edit]:
    """Commit the edit that `plan` makes for the newest version, anew if another writer is first."""
    while True:
        head = stored.head()
        if head:
            refuse_if_withdrawn(head.version)
        number = head.version.number if head else 0
        edit = plan(head.version if head else None)
        try:
            return commit(staging, stored, object_id, [edit], number), edit
        except ConflictError:
            if stored.newest_number() == number:
                raise


def _same_file(stored: StoredObject, head: Version, file: File) -> File | None:
    """Return the file of `head` that an upload merely repeats, or None.

    Equal bytes under two names are two files, so that deleting one leaves the other.

    A name that has been through Fedora and an application may be respelled, and is no guide.
    """
    equal = [
        candidate for candidate in head.files if candidate.role and candidate.sha256 == file.sha256
    ]
    named = (candidate for candidate in equal if candidate.name == file.name)
    from_fedora = (
        candidate
        for candidate in equal
        if any(earlier.origin for _, earlier in lineage(stored, head, candidate.role or ORIGINAL))
    )
    return next(named, None) or next(from_fedora, None)


def _unused_role(stored: StoredObject) -> str:
    """Return a role that no version of the object has used.

    A role is never given out twice, so a deleted file's id cannot come to mean another.
    """
    used = {file.role for version in stored.history() for file in version.files}
    if ORIGINAL not in used:
        return ORIGINAL
    return next(role for role in variants("file") if role not in used)
