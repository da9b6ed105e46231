"""What has changed in a working copy."""

import os
import stat
from dataclasses import dataclass, field

from filestore.worktree.intake import read_files
from filestore.worktree.scan import Scan, scan
from filestore.worktree.state import Base, WorkingCopy, status_of


@dataclass
class Status:
    """The paths that were added, modified or deleted in a working copy."""

    scanned: Scan
    added: list[str] = field(default_factory=list)
    modified: list[str] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    #: Files with the same content as before, which had to be read to know it.
    touched: list[str] = field(default_factory=list)


def status(copy: WorkingCopy) -> Status:
    """Return what has changed, by content. Only files whose `stat` has changed are read."""
    scanned = scan(copy.directory, copy.ignore)
    changes = Status(scanned)
    for path in copy.files.keys() - scanned.files.keys():
        if not _rescan_tracked(copy, path, scanned):
            changes.deleted.append(path)
    doubtful = []
    for path, present in scanned.files.items():
        if path not in copy.files:
            changes.added.append(path)
        elif not copy.is_untouched(path, present):
            doubtful.append(path)
    for path, file in read_files(None, copy.directory, "", doubtful, scanned).items():
        if file.sha256 == copy.files[path].sha256:
            changes.touched.append(path)
            copy.files[path] = Base(file.sha256, status_of(scanned.files[path]))
        else:
            changes.modified.append(path)
    for paths in (changes.added, changes.modified, changes.deleted):
        paths.sort()
    return changes


def _rescan_tracked(copy: WorkingCopy, path: str, scanned: Scan) -> bool:
    """Whether a tracked file that the scan did not list is ignored or hidden, and not deleted."""
    if any(
        path == problem or path.startswith(f"{problem}/") or problem == "."
        for problem in scanned.problems
    ):
        return True
    try:
        present = os.lstat(f"{copy.directory}/{path}")
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        scanned.problems[path] = f"cannot be read ({error.strerror})"
        return True
    if stat.S_ISREG(present.st_mode):
        scanned.files[path] = present
    return path in scanned.files
