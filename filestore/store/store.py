"""`Store`, the public face of the store."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import BinaryIO

from filestore.bag.deletions import DELETED
from filestore.bag.names import ORIGINAL
from filestore.bag.record import Version
from filestore.errors import GoneError, InputError
from filestore.store.batch import Batch, batch_in
from filestore.store.change import Change, Source, receive_file
from filestore.store.commit import check_head, commit
from filestore.store.edits import Edit, depositing, restoring
from filestore.store.lookup import at, find, find_version, locate
from filestore.store.objects import StoredObject, read_deletions
from filestore.store.root import Root
from filestore.store.staging import staging_in


class Store:
    """A directory of versioned objects. Any number of threads and processes may share it.

    A write that returns will survive a power cut. One that raises has added nothing, or a whole
    version that repeating it will not add again.

    Where a method takes `expected_version`, it raises ConflictError unless the object is at
    that version; 0 means that it must not exist. The store never talks to Fedora.
    """

    def __init__(self, root: str | os.PathLike[str], *, store_id: str | None = None) -> None:
        """The first write creates the store, unless `store_id` names one that must be there."""
        self._root = Root(os.fspath(root), store_id)

    def deposit(
        self,
        object_id: str,
        source: Source,
        *,
        filename: str | None = None,
        mime_type: str | None = None,
        role: str = ORIGINAL,
        author: str | None = None,
        message: str | None = None,
        size: int | None = None,
        sha256: str | None = None,
        expected_version: int | None = None,
        even_if_unchanged: bool = False,
    ) -> Version:
        """Replace the file that has `role` with a stream, bytes or a path.

        Bytes that do not have the promised `size` or `sha256` are refused. The current bytes
        under the current name add no version, unless `even_if_unchanged`.
        """
        stored = locate(self._root, object_id)
        if expected_version is not None:
            check_head(stored.head(), object_id, expected_version)  # spare a needless upload
        with staging_in(self._root) as staging:
            file = receive_file(staging, source, filename, role, mime_type, size, sha256)
            edit = depositing(file, author, message, even_if_unchanged=even_if_unchanged)
            return commit(staging, stored, object_id, [edit], expected_version)

    @contextmanager
    def change(
        self,
        object_id: str,
        *,
        author: str | None = None,
        message: str | None = None,
        expected_version: int | None = None,
    ) -> Iterator[Change]:
        """Change any number of an object's files, its metadata and its members, as one version."""
        stored = locate(self._root, object_id)
        edit = Edit(author=author, message=message)
        with staging_in(self._root) as staging:
            change = Change(staging, edit)
            with change._block.running():
                yield change
            if object_id in (edit.members or ()):
                raise InputError(f"{object_id} cannot be its own member. Take it off the list.")
            change.version = commit(staging, stored, object_id, [edit], expected_version)

    @contextmanager
    def batch(self, *, author: str | None = None, message: str | None = None) -> Iterator[Batch]:
        """Deposit into many objects, faster than one by one. All are durable when it ends."""
        with batch_in(self._root, author, message) as batch:
            yield batch

    def withdraw(
        self,
        object_id: str,
        *,
        author: str | None = None,
        message: str | None = None,
        expected_version: int | None = None,
    ) -> Version:
        """Add an empty version that stops the object from being served. Nothing is destroyed."""
        edit = Edit(clear="", metadata={}, members=(), bag_info=(), withdraw=True)
        # The gateway may undo a withdrawal of its own, so a person's must take its place.
        head = find(self._root, object_id)[1]
        edit.even_if_unchanged = head.source.get("system") == "gateway"
        return self._commit(object_id, edit, author, message, expected_version)

    def revert(
        self,
        object_id: str,
        version: int | None = None,
        *,
        author: str | None = None,
        message: str | None = None,
        expected_version: int | None = None,
    ) -> Version:
        """Add a version with the contents of an earlier one; by default, undo the last change."""
        stored, head = find(self._root, object_id)
        if version is None:
            if head.number == 1:
                raise InputError(f"{object_id} has only one version. To withdraw it, use `rm`.")
            version = head.number - 1
            expected_version = head.number if expected_version is None else expected_version
        edit = _reverting(stored, stored.bag(version).version)
        message = message or f"Revert to version {version}"
        return self._commit(object_id, edit, author, message, expected_version)

    def _commit(
        self,
        object_id: str,
        edit: Edit,
        author: str | None,
        message: str | None,
        expected: int | None,
    ) -> Version:
        stored, _ = find(self._root, object_id)
        edit.author, edit.message = author, message
        with staging_in(self._root) as staging:
            return commit(staging, stored, object_id, [edit], expected)

    def version(self, object_id: str, number: int | None = None) -> Version:
        """Return one version's record; by default the newest one's."""
        return find_version(self._root, object_id, number)[1]

    def versions(self, object_id: str) -> list[Version]:
        """Return every version's record, oldest first, for a withdrawn object too."""
        return list(find(self._root, object_id)[0].history())

    def open(
        self,
        object_id: str,
        path: str | None = None,
        *,
        version: int | None = None,
        role: str | None = None,
    ) -> BinaryIO:
        """Open a file. Reading it to the end raises DamageError if it is not as recorded."""
        stored, record = find_version(self._root, object_id, version)
        return stored.open(record, stored.file(record, path, role=role))

    def ids(self) -> Iterator[str]:
        """Yield the id of every object that is neither withdrawn nor purged, in constant memory."""
        for address in self._root.addresses():
            try:
                head = at(self._root, address).head()
            except GoneError:
                continue
            if head and not head.version.withdrawn:
                yield head.version.id


def _reverting(stored: StoredObject, target: Version) -> Edit:
    """Return the edit that brings back `target`, with the deletions that were in force then."""
    edit = restoring(target)
    if deletions := read_deletions(stored.bag_directory(target.number), target):
        edit.tag_files[DELETED] = deletions.dump()
        deleted, served = set[tuple[str, str]](), set[tuple[str, str]]()
        for version in islice(stored.history(), target.number):
            for file in version.files:
                group = deleted if deletions.covers(version, file) else served
                group.add((file.path, file.sha256))
        # An earlier revert may have brought these files back, in versions after the target.
        deleted -= served
        edit.delete = lambda file: (file.path, file.sha256) in deleted
    return edit
