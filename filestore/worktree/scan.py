"""Listing a directory that someone else made, without following a link out of it."""

import fnmatch
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from filestore.errors import FilestoreError, InputError

STATE_FOLDER = ".filestore-checkout"


@dataclass
class Scan:
    """Regular files by path, and why each other thing cannot be stored."""

    files: dict[str, os.stat_result] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)

    def refuse_problems(self, directory: str) -> None:
        """Raise if anything in `directory` cannot be stored, naming the first twenty."""
        if self.problems:
            named = "; ".join(f"{path} {why}" for path, why in sorted(self.problems.items())[:20])
            more = f"; and {len(self.problems) - 20} more" if len(self.problems) > 20 else ""
            raise FilestoreError(
                f"Nothing was stored from {directory}: {named}{more}."
                " Fix that, or pass --ignore-errors to leave those out.",
                "unstorable",
            )


def is_ignored(path: str, patterns: Sequence[str]) -> bool:
    """Whether any pattern matches the file's or folder's name, or its whole path."""
    name = path.rpartition("/")[2]
    return any(
        fnmatch.fnmatchcase(candidate, pattern.strip("/"))
        for pattern in patterns
        for candidate in (name, path)
    )


def scan(directory: str, ignore: Sequence[str] = ()) -> Scan:
    """List the regular files below `directory`, and whatever there cannot be stored."""
    if not os.path.isdir(directory):
        raise InputError(f"{directory} is not a directory. Check the path.")
    result = Scan()
    folders = [""]
    for folder in folders:
        try:
            with os.scandir(f"{directory}/{folder}") as listing:
                entries = list(listing)
        except OSError as error:
            result.problems[folder.rstrip("/") or "."] = f"cannot be listed ({error.strerror})"
            continue
        for entry in entries:
            path = folder + entry.name
            if entry.name == STATE_FOLDER or (ignore and is_ignored(path, ignore)):
                continue
            if entry.is_dir(follow_symlinks=False):
                folders.append(f"{path}/")
            elif entry.is_file(follow_symlinks=False):
                try:
                    result.files[path] = entry.stat(follow_symlinks=False)
                except OSError as error:
                    result.problems[path] = f"cannot be read ({error.strerror})"
            else:
                result.problems[path] = (
                    "is a symbolic link" if entry.is_symlink() else "is not a regular file"
                )
    return result
