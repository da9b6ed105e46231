"""Storing a working copy's changes as a version."""

from dataclasses import dataclass

from filestore.bag.record import Version
from filestore.errors import ConflictError
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import find_version
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.worktree.intake import read_files
from filestore.worktree.state import Base, WorkingCopy, status_of
from filestore.worktree.status import Status, status


@dataclass
class Committed:
    """The changes that were found, and the version that stored them, if there were any."""

    changes: Status
    version: Version | None = None


def commit_copy(
    root: Root,
    copy: WorkingCopy,
    edit: Edit,
    *,
    add_only: bool = False,
    ignore_errors: bool = False,
) -> Committed:
    """Store a working copy's changes as a new version.

    Raises ConflictError if a file that it would change has changed in the store since this copy
    had it.
    """
    changes = status(copy)
    if add_only:
        changes.modified, changes.deleted = [], []
    if not ignore_errors:
        changes.scanned.refuse_problems(copy.directory)
    if not (changes.added or changes.modified or changes.deleted):
        return Committed(changes)
    with staging_in(root) as staging:
        paths = changes.added + changes.modified
        files = read_files(staging, copy.directory, copy.prefix, paths, changes.scanned)
        if not ignore_errors:
            changes.scanned.refuse_problems(copy.directory)
        while True:
            stored, head = find_version(root, copy.id, None)
            local_digests = {path: file.sha256 for path, file in files.items()} | dict.fromkeys(
                changes.deleted
            )
            _refuse_if_stale(copy, head, local_digests)
            edit.put = list(files.values())
            edit.remove = {copy.prefix + path for path in changes.deleted} & head.tree.keys()
            edit.retime = {
                copy.prefix + path: (
                    copy.files[path].sha256,
                    changes.scanned.files[path].st_mtime_ns,
                )
                for path in changes.touched
            }
            try:
                version = commit(staging, stored, copy.id, [edit], head.number)
                break
            except ConflictError:
                if stored.newest_number() == head.number:
                    raise
    for path, file in files.items():
        copy.files[path] = Base(file.sha256, status_of(changes.scanned.files[path]))
    for path in changes.deleted:
        del copy.files[path]
    if head.number == copy.version:
        copy.version = version.number
    copy.save()
    return Committed(changes, version)


def _refuse_if_stale(
    copy: WorkingCopy, head: Version, local_digests: dict[str, str | None]
) -> None:
    """Raise ConflictError if the store changed any of these paths in another way.

    In `local_digests`, None stands for a deleted file.
    """
    clashes = []
    for path, digest in local_digests.items():
        stored_file, base = head.tree.get(copy.prefix + path), copy.files.get(path)
        stored_digest = stored_file.sha256 if stored_file else None
        base_digest = base.sha256 if base else None
        if stored_digest not in (digest, base_digest):
            clashes.append(path)
    if clashes:
        raise ConflictError(
            f"{', '.join(sorted(clashes)[:10])} also changed in the store, which is at version"
            f" {head.number}. Nothing was committed."
            " Run `filestore update`, compare, and commit again."
        )
