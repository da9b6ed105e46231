"""Many deposits that share their syncs."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from filestore.bag.names import ORIGINAL
from filestore.errors import storage_errors
from filestore.store.blocks import Block
from filestore.store.change import Source, receive_file
from filestore.store.commit import commit, publish_objects, stage_new_object
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

_GROUP = 500


class Batch:
    """Deposits into many objects, all of which are durable once the `with` block has ended.

    Each object is whole or absent whatever happens. If the block raises, those of earlier
    groups stay; repeating the batch adds no version to them. If a group could not be written,
    the block raises at its end, even though the caller went on.
    """

    def __init__(
        self, root: Root, publisher: "Executor", author: str | None, message: str | None
    ) -> None:
        self._root = root
        self._publisher = publisher
        self._author, self._message = author, message
        self._block = Block("batch")
        self._group = _Group(root)
        # The group before, which is published on another thread while this one is staged.
        self._publishing: Future[None] | None = None
        self._ids_before: set[str] = set()

    def deposit(
        self,
        object_id: str,
        source: Source,
        *,
        filename: str | None = None,
        mime_type: str | None = None,
        role: str = ORIGINAL,
        size: int | None = None,
        sha256: str | None = None,
    ) -> None:
        """Replace the file that has `role`, as `Store.deposit` does.

        Bytes that do not have the promised `size` or `sha256` are refused, and the batch goes on.
        """
        stored = locate(self._root, object_id)
        with self._block.turn():
            if object_id in self._group.waiting or self._group.size >= _GROUP:
                self._hand_over()
            if object_id in self._ids_before:
                self._wait()
            staging = self._group.staging
            file = receive_file(staging, source, filename, role, mime_type, size, sha256)
            edit = Edit([file], author=self._author, message=self._message)
            self._group.add(object_id, stored, edit)

    def _hand_over(self) -> None:
        """Start to publish the current group on the other thread, and begin a new one."""
        self._wait()
        full, self._group = self._group, _Group(self._root)
        self._ids_before = set(full.waiting)
        self._publishing = self._publisher.submit(full.publish)

    def _wait(self) -> None:
        """Wait until the previous group is published.

        Once a group has failed, this always raises.
        """
        if self._publishing:
            self._publishing.result()


@contextmanager
def batch_in(root: Root, author: str | None, message: str | None) -> Iterator[Batch]:
    """Yield a batch, and publish its last group when the block ends."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as publisher:
        batch = Batch(root, publisher, author, message)
        try:
            with batch._block.running():
                yield batch
            batch._wait()
            batch._group.publish()
        finally:
            batch._group.claim.close()


class _Group:
    """Deposits that share a part of staging. New objects wait there, to be published together."""

    def __init__(self, root: Root) -> None:
        self.claim = ExitStack()
        self.staging = self.claim.enter_context(staging_in(root))
        self.waiting: dict[str, tuple[StoredObject, str, Edit]] = {}
        self.size = 0

    def add(self, object_id: str, stored: StoredObject, edit: Edit) -> None:
        """Commit to an object that exists. Stage a new one, for `publish`."""
        self.size += 1
        if os.access(stored.directory, os.F_OK):
            commit(self.staging, stored, object_id, [edit])
            return
        directory, version = stage_new_object(self.staging, stored, object_id, [edit])
        edit.put = list(version.files)
        self.waiting[object_id] = stored, directory, edit

    def publish(self) -> None:
        staged = {directory: stored for stored, directory, _ in self.waiting.values()}
        with self.claim, storage_errors("write the batch"):
            left = set(publish_objects(self.staging, staged) if staged else ())
            for object_id, (stored, directory, edit) in self.waiting.items():
                if directory in left:
                    self._add_to_rival(object_id, stored, directory, edit)

    def _add_to_rival(self, object_id: str, stored: StoredObject, staged: str, edit: Edit) -> None:
        """Another writer created the object meanwhile, so ours becomes its next version."""
        (file,) = edit.put
        with staging_in(self.staging.root) as staging:
            path = f"{staged}/{file.path}"
            edit.put = [receive_file(staging, path, file.name, file.role, file.mime_type)]
            commit(staging, stored, object_id, [edit])
