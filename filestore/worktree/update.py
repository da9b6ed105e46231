"""Making a directory hold a version: checkout, and update."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from filestore import times
from filestore.bag.record import File, Version
from filestore.errors import InputError, NotFoundError, storage_errors
from filestore.fs import disk
from filestore.fs.digests import measure_on_disk
from filestore.store.lookup import find_version
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.worktree.copying import copy_all_out, copy_out
from filestore.worktree.intake import Intake, read_files, refuse_overlap
from filestore.worktree.scan import STATE_FOLDER
from filestore.worktree.state import Base, WorkingCopy, status_of
from filestore.worktree.status import status


@dataclass
class Updated:
    """What a checkout or an update did, by path, and the version that it reached."""

    version: int
    written: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    #: Files with changes of the user's, left as they are although the store's differ.
    kept: list[str] = field(default_factory=list)


def checkout(
    root: Root,
    object_id: str,
    directory: str,
    prefix: str,
    number: int | None,
    ignore: Sequence[str] = (),
) -> Updated:
    """Copy a version into a new or empty directory. A failure leaves it as it was."""
    stored, version = find_version(root, object_id, number)
    refuse_overlap(root, directory)
    target_files = _below(version, prefix)
    if prefix and not target_files:
        raise NotFoundError(
            f"Version {version.number} of {object_id} has no folder {prefix}. Check --path."
        )
    copy = WorkingCopy(
        os.path.abspath(directory),
        root.path,
        root.identify(),
        object_id,
        prefix,
        version.number,
        list(ignore),
    )
    with storage_errors(f"check out into {directory}"):
        existed = os.path.lexists(directory)
        if existed and (not os.path.isdir(directory) or os.listdir(directory)):
            raise InputError(
                f"{directory} is not empty."
                " Check out into a new directory, or use `filestore update`."
            )
        folders = {os.path.dirname(path) for path in target_files}
        # Of two checkouts into one place, this stops the second before it has anything to undo.
        os.makedirs(f"{directory}/{STATE_FOLDER}")
        try:
            for folder in folders:
                os.makedirs(f"{directory}/{folder}", exist_ok=True)
            statuses = copy_all_out(stored, version, target_files, directory)
            copy.files = {
                path: Base(file.sha256, statuses[path]) for path, file in target_files.items()
            }
            copy.save()
        except BaseException:
            for path in (*target_files, STATE_FOLDER):
                with suppress(OSError):
                    disk.remove(f"{directory}/{path}")
            for top in (
                {folder.partition("/")[0] for folder in folders if folder} if existed else {""}
            ):
                _remove_empty_folders(f"{directory}/{top}")
            raise
    return Updated(version.number, list(target_files))


def adopt(
    root: Root,
    object_id: str,
    directory: str,
    prefix: str,
    number: int,
    ignore: Sequence[str],
    intake: Intake,
) -> None:
    """Make a directory that was just imported into a working copy."""
    files = {
        path: Base(file.sha256, status_of(intake.scanned.files[path]))
        for path, file in intake.files.items()
    }
    WorkingCopy(
        os.path.abspath(directory),
        root.path,
        root.identify(),
        object_id,
        prefix,
        number,
        list(ignore),
        files,
    ).save()


def update(root: Root, copy: WorkingCopy, number: int | None) -> Updated:
    """Move to any version. What the user changed or added is never overwritten or removed."""
    stored, version = find_version(root, copy.id, number)
    target_files = _below(version, copy.prefix)
    changes = status(copy)
    present = changes.scanned.files
    protected = {*changes.added, *changes.modified, *changes.scanned.problems}
    protected |= _only_here(stored, copy, target_files, present.keys() - protected)
    result = Updated(version.number)
    try:
        with storage_errors("update the working copy"):
            for path in sorted(copy.files.keys() - target_files.keys()):
                if path in present and (
                    path in protected or _changed_since(copy, path, present[path])
                ):
                    result.kept.append(path)
                elif path in present:
                    _remove(copy.directory, path)
                    result.removed.append(path)
                del copy.files[path]
            same = read_files(
                None,
                copy.directory,
                "",
                target_files.keys() & protected & present.keys(),
                changes.scanned,
            )
            for path, file in target_files.items():
                base = copy.files.get(path)
                is_current = base and base.sha256 == file.sha256
                if path in same and same[path].sha256 == file.sha256:
                    copy.files[path] = Base(file.sha256)
                elif path in present and is_current:
                    if path not in protected:
                        _retime(copy, path, file, present[path])
                elif path in protected or not _replace(
                    copy, stored, version, path, file, present.get(path)
                ):
                    result.kept.append(path)
                    if path in present:
                        copy.files[path] = Base(file.sha256)
                    else:
                        copy.files.pop(path, None)
                else:
                    result.written.append(path)
        copy.version = version.number
    finally:
        copy.save()
    return result


def _only_here(
    stored: StoredObject, copy: WorkingCopy, target_files: dict[str, File], unchanged: set[str]
) -> set[str]:
    """Return the files about to be replaced or removed whose bytes the store cannot give back.

    It may have been restored from an older replica since they were committed, or be damaged.
    """
    leaving = {
        path: copy.files[path].sha256
        for path in unchanged
        if path not in target_files or target_files[path].sha256 != copy.files[path].sha256
    }
    unproved, newest = set(leaving.values()), stored.newest_number()
    for number in sorted(range(1, newest + 1), key=lambda candidate: abs(candidate - copy.version)):
        if not unproved:
            break
        version = stored.bag(number).version
        for file in version.files:
            if file.sha256 in unproved:
                with suppress(OSError):  # then this copy proves nothing
                    if measure_on_disk(stored.path_of(version, file)).sha256 == file.sha256:
                        unproved.remove(file.sha256)
    return {path for path, digest in leaving.items() if digest in unproved}


def _below(version: Version, prefix: str) -> dict[str, File]:
    """Return the version's files below `prefix`, by their paths in a working copy."""
    files = {
        path[len(prefix) :]: file for path, file in version.tree.items() if path.startswith(prefix)
    }
    # An object must not be able to plant a working copy's state.
    return {path: file for path, file in files.items() if STATE_FOLDER not in path.split("/")}


def _changed_since(copy: WorkingCopy, path: str, seen: os.stat_result | None) -> bool:
    """Whether a file is there that is new, or has changed, since `seen` was taken."""
    try:
        now = status_of(os.lstat(f"{copy.directory}/{path}"))
    except FileNotFoundError:
        return False
    return not seen or now != status_of(seen)


def _replace(
    copy: WorkingCopy,
    stored: StoredObject,
    version: Version,
    path: str,
    file: File,
    seen: os.stat_result | None,
) -> bool:
    """Put the store's file at `path`. Return False if something of the user's is in the way."""
    folder = copy.directory
    for name in path.split("/")[:-1]:
        folder = f"{folder}/{name}"
        if not os.path.lexists(folder):
            os.mkdir(folder)
        elif os.path.islink(folder) or not os.path.isdir(folder):
            return False
    staged, target = f"{copy.directory}/{STATE_FOLDER}/incoming", f"{copy.directory}/{path}"
    disk.remove(staged)
    try:
        copy_out(stored, version, file, staged)
        _remove_empty_folders(target)
        if _changed_since(copy, path, seen):
            return False
        disk.rename(staged, target)
    finally:
        disk.remove(staged)
    copy.files[path] = Base(file.sha256, status_of(os.lstat(target)))
    return True


def _remove_empty_folders(path: str) -> None:
    if not os.path.islink(path):
        for folder, _, _ in os.walk(path, topdown=False):
            with suppress(OSError):
                os.rmdir(folder)


def _retime(copy: WorkingCopy, path: str, file: File, seen: os.stat_result) -> None:
    """Give an unchanged file the modification time that the version records."""
    modified = times.to_nanoseconds(file.modified)
    if seen.st_mtime_ns != modified and not _changed_since(copy, path, seen):
        os.utime(f"{copy.directory}/{path}", ns=(modified, modified))
        copy.files[path] = Base(file.sha256)


def _remove(directory: str, path: str) -> None:
    """Remove a file, and the folders that this leaves empty."""
    os.unlink(f"{directory}/{path}")
    with suppress(OSError):
        while path := os.path.dirname(path):
            os.rmdir(f"{directory}/{path}")
