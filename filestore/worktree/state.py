"""What a working copy remembers: where it came from, and how each file looked then."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from filestore.bag.record import json_bytes
from filestore.errors import InputError, storage_errors
from filestore.fs import disk, locks
from filestore.worktree.scan import STATE_FOLDER


class Base(NamedTuple):
    """A file's content in the store, and the status of a working file known to hold it."""

    sha256: str
    status: str = ""


def status_of(stat: os.stat_result) -> str:
    """Return a fingerprint of a file's `stat`, which changes whenever the file does."""
    # The change time and inode catch an edit that keeps the size and puts the time back.
    return f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {stat.st_ino}"


@dataclass
class WorkingCopy:
    """A checked-out directory: its store, object and version, and each file's base."""

    directory: str
    store: str
    store_id: str
    id: str
    prefix: str
    version: int
    ignore: list[str] = field(default_factory=list)
    files: dict[str, Base] = field(default_factory=dict)
    #: When the state was saved. A file changed in that same tick cannot be judged by its status.
    saved_ns: int = 0

    def is_untouched(self, path: str, stat: os.stat_result) -> bool:
        """Whether `stat` proves that the file is unchanged, so that it need not be read."""
        return self.files[path].status == status_of(stat) and stat.st_ctime_ns < self.saved_ns

    def save(self) -> None:
        """Write the state into the working copy's own folder, atomically and durably."""
        folder = f"{self.directory}/{STATE_FOLDER}"
        state = {
            name: value
            for name, value in vars(self).items()
            if name not in ("directory", "saved_ns")
        }
        with storage_errors("save the working copy's state"):
            os.makedirs(folder, exist_ok=True)
            with open(f"{folder}/state.new", "wb") as file:
                file.write(json_bytes(state))
            disk.publish(f"{folder}/state.new", f"{folder}/state.json")


def is_working_copy(directory: str) -> bool:
    """Whether `directory` is the top of a working copy."""
    return os.path.isfile(f"{directory}/{STATE_FOLDER}/state.json")


@contextmanager
def open_working_copy(start: str) -> Iterator[WorkingCopy]:
    """Yield the working copy that `start` lies in, locked against other commands."""
    directory = os.path.abspath(start)
    while not is_working_copy(directory):
        if directory == os.path.dirname(directory) or not os.path.isdir(start):
            raise InputError(
                f"{os.path.abspath(start)} is not in a working copy."
                " Make one with `filestore checkout ID DIR`."
            )
        directory = os.path.dirname(directory)
    folder = f"{directory}/{STATE_FOLDER}"
    with storage_errors("open the working copy"):
        os.close(os.open(f"{folder}/lock", os.O_CREAT, 0o666))
        with locks.hold(f"{folder}/lock", "working copy"):
            try:
                state = json.loads(disk.read_file(f"{folder}/state.json"))
                state["files"] = {path: Base(*base) for path, base in state["files"].items()}
                copy = WorkingCopy(
                    directory, **state, saved_ns=os.stat(f"{folder}/state.json").st_mtime_ns
                )
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise InputError(
                    f"{folder}/state.json is damaged."
                    " Check out a new copy, and move your changes there."
                ) from error
            yield copy
