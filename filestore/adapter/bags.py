"""External files on, and no Fedora: a deposit writes a bag."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

from filestore.adapter import files
from filestore.adapter.interface import Adapter, Stored, Upload, check_expected, no_such_version
from filestore.bag.names import ORIGINAL, check_role
from filestore.bag.record import File, Version, adds_nothing_to, file_by_role
from filestore.errors import NotFoundError
from filestore.inputs.config import Settings
from filestore.store.address import url_of
from filestore.store.edits import Edit
from filestore.store.lookup import find_version, locate, root_of
from filestore.store.objects import StoredObject
from filestore.store.staging import staging_in
from filestore.store.store import Store

Entry = tuple[Version, File]
#: Stores an upload under an id, if the object is at the expected version.
Commit = Callable[[str, Upload, int | None], Version]


def changes(stored: StoredObject, newest: Version, role: str) -> Iterator[Entry]:
    """Yield the versions that changed the file with this role, from `newest` back to the first.

    Those in which it is deleted are left out.
    """
    version: Version | None = newest
    while version:
        before = stored.bag(version.number - 1).version if version.number > 1 else None
        file, old = file_by_role(version, role), file_by_role(before, role)
        if before and old and stored.is_deleted(before, old):
            old = None
        is_new = file and not (old and adds_nothing_to(file, old) and file.modified == old.modified)
        if file and is_new and not stored.is_deleted(version, file):
            yield version, file
        version = before


class BagAdapter(Adapter):
    """The adapter that keeps files in bags, and uses no Fedora."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._root = root_of(settings)
        self._store = Store(self._root.path, store_id=settings.store_id)

    def _deposit(self, object_id: str, upload: Upload) -> Stored:
        return self._stored(*self._write_bag(object_id, upload, self._commit))

    def _write_bag(self, object_id: str, upload: Upload, commit: Commit) -> Entry:
        """Check the expected version, commit, and return the file's newest change."""
        stored = locate(self._root, object_id)
        expected = None
        if upload.expected_version is not None:
            self._root.open_for_writing()
            head = stored.head()
            expected = head.version.number if head else 0
            check_expected(object_id, self._newest(object_id, upload.role), upload.expected_version)
        return next(changes(stored, commit(object_id, upload, expected), upload.role))

    def _commit(self, object_id: str, upload: Upload, expected: int | None) -> Version:
        return self._store.deposit(
            object_id,
            upload.source,
            filename=upload.filename,
            mime_type=upload.mime_type,
            role=upload.role,
            author=upload.author,
            message=upload.message,
            size=upload.size,
            sha256=upload.sha256,
            expected_version=expected,
            even_if_unchanged=upload.even_if_unchanged,
        )

    def _newest(self, object_id: str, role: str) -> int:
        """Return the number of the file's newest version, or 0 if there is no such file."""
        try:
            return self._one(object_id, None, role).version
        except NotFoundError:
            return 0

    def _stored(self, version: Version, file: File, number: int | None = None) -> Stored:
        """Describe a file for the caller. `number` replaces the store's version number."""
        address = locate(self._root, version.id).address
        return Stored(
            id=version.id,
            version=number or version.number,
            url=url_of(self._settings.host, address, file.path, version.number),
            sha256=file.sha256,
            size=file.size,
            filename=file.name,
            mime_type=file.mime_type,
            created=version.created,
        )

    def open(self, object_id: str, version: int | None = None, *, role: str = ORIGINAL) -> BinaryIO:
        """Open a version of the file in its bag; by default, the newest."""
        return self._store.open(object_id, version=version, role=None if role == ORIGINAL else role)

    def versions(self, object_id: str, *, role: str = ORIGINAL) -> list[Stored]:
        """Return every version in which the file changed, oldest first."""
        stored, head = find_version(self._root, object_id, None)
        newest_first = [self._stored(*entry) for entry in changes(stored, head, role)]
        if not newest_first:
            stored.refuse_if_last_deleted(head, lambda file: file.role == role)
            raise no_such_version(object_id, None, role)
        return newest_first[::-1]

    def _current_url(self, object_id: str, role: str) -> str:
        stored, head = find_version(self._root, object_id, None)
        if not file_by_role(head, role):
            stored.refuse_if_last_deleted(head, lambda file: file.role == role)
            raise no_such_version(object_id, None, role)
        return self._stored(*next(changes(stored, head, role))).url

    def delete(
        self, object_id: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Withdraw the object, if the store has it."""
        if locate(self._root, object_id).head():
            self._store.withdraw(object_id, author=author, message=message)
        elif not self._root.is_yet_to_be_created():
            self._root.identify()

    def delete_file(
        self, object_id: str, role: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Mark the file as deleted in every version. Its bytes stay in the bag."""
        check_role(role)
        if not self._root.is_yet_to_be_created():
            self._root.identify()
        stored = locate(self._root, object_id)
        head = stored.head()
        if head and not head.version.withdrawn:
            change = Edit(author=author, message=message)
            with staging_in(self._root) as staging:
                files.delete_file(staging, stored, object_id, role, change)
