"""Many deposits that share their syncs."""

import os

from filestore.errors import storage_errors
from filestore.names import ORIGINAL
from filestore.store.change import Source, receive_file
from filestore.store.commit import Draft, commit, publish_objects
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.staging import Staging, staging_in

_GROUP = 500


class Batch:
    """Deposits that are all durable when the `with` block ends, and not promised before.

    Each object is whole or absent whatever happens. If the block raises, those of earlier
    groups stay; repeating the batch adds no version to them.
    """

    def __init__(self, staging: Staging, author: str | None, message: str | None) -> None:
        self._staging, self._author, self._message = staging, author, message
        self._waiting: dict[str, tuple[StoredObject, str, Edit]] = {}

    def deposit(
        self,
        object_id: str,
        source: Source,
        *,
        filename: str | None = None,
        mime_type: str | None = None,
        role: str = ORIGINAL,
    ) -> None:
        stored = locate(self._staging.root, object_id)
        if object_id in self._waiting or len(self._waiting) >= _GROUP:
            self._flush()
        file = receive_file(self._staging, source, filename, role, mime_type)
        edit = Edit([file], author=self._author, message=self._message)
        if os.access(stored.directory, os.F_OK):
            commit(self._staging, stored, object_id, [edit])
            return
        draft = Draft(self._staging, stored, None)
        with storage_errors(f"write {object_id}"):
            try:
                version = draft.build(object_id, [edit])
                draft.finish_new_object()
            except BaseException:
                self._staging.abandon(draft.directory)
                raise
        edit.put = list(version.files)
        self._waiting[object_id] = stored, draft.directory, edit

    def _flush(self) -> None:
        staged = {directory: stored for stored, directory, _ in self._waiting.values()}
        with storage_errors("write the batch"):
            left = set(publish_objects(self._staging, staged) if staged else ())
            for object_id, (stored, directory, edit) in self._waiting.items():
                if directory in left:
                    self._add_to_rival(object_id, stored, directory, edit)
        self._waiting.clear()
        self._staging.clear()

    def _add_to_rival(self, object_id: str, stored: StoredObject, staged: str, edit: Edit) -> None:
        """Another writer created the object meanwhile, so ours becomes its next version."""
        (file,) = edit.put
        with staging_in(self._staging.root) as staging:
            path = f"{staged}/{file.path}"
            edit.put = [receive_file(staging, path, file.name, file.role, file.mime_type)]
            commit(staging, stored, object_id, [edit])
