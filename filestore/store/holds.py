"""Holds: objects that were found to differ from Fedora because one of the two was restored.

Each is a JSON file in `.filestore/held/`, named like the object's own directory. It stays until
`filestore-migrate recover` has brought the older half forward, or the difference is gone.
"""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from filestore.errors import ConflictError, storage_errors
from filestore.fs import disk
from filestore.store.address import address_of_name, is_address
from filestore.store.root import Root
from filestore.store.staging import staging_in

RECOVER_HINT = "Run `filestore-migrate recover`."
#: The `source` of the versions that a recovery adds.
RECOVERY = "recovery"


@dataclass(frozen=True)
class Hold:
    """Why an object is held, and how far its recovery has come."""

    id: str
    #: The object's path in Fedora.
    owner: str
    code: str
    reason: str
    time: str
    #: The highest version that was given out, if the store has lost it.
    lost_version: int = 0
    #: The plan of a recovery that has begun to write the object into Fedora.
    replay: Mapping[str, Any] | None = None

    @property
    def error(self) -> ConflictError:
        """The error to raise to anyone who tries to write the object."""
        return ConflictError(f"{self.reason} Nothing was changed. {RECOVER_HINT}", self.code)


def _folder(root: Root) -> str:
    return f"{root.private}/held"


def _path(root: Root, address: str) -> str:
    return f"{_folder(root)}/{address.rpartition('/')[2]}"


def read(root: Root, address: str) -> Hold | None:
    """Return the object's hold, if it has one."""
    try:
        return Hold(**json.loads(disk.read_file(_path(root, address))))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError):
        name = address.rpartition("/")[2]
        return Hold(name, "", "fedora-behind", f"The record of why {name} is held is damaged.", "")


def place(root: Root, address: str, hold: Hold) -> None:
    """Hold an object, durably, in place of any earlier hold."""
    with staging_in(root) as staging, storage_errors(f"hold {hold.id}"):
        root.make_directories(_folder(root))
        staging.publish_file(_path(root, address), json.dumps(asdict(hold)).encode() + b"\n")
        disk.sync([root.private])


def release(root: Root, address: str) -> None:
    """Remove the object's hold durably, if it has one."""
    if disk.exists(_path(root, address)):
        disk.remove(_path(root, address))
        disk.sync([_folder(root)])


def is_recovery(source: Mapping[str, Any]) -> bool:
    """Whether a version with this `source` is added by a recovery, which no hold stops."""
    return source.get("system") == RECOVERY or "made_again" in source


def refuse_lost_number(root: Root, address: str, number: int) -> None:
    """Raise ConflictError if a version with this number was given out before, and is lost."""
    hold = read(root, address)
    if hold and number <= hold.lost_version:
        raise hold.error


def all_holds(root: Root) -> Iterator[tuple[str, Hold]]:
    """Yield each held object's address, and its hold."""
    with storage_errors("list the objects that are held"):
        if not disk.exists(_folder(root)):
            return
        with os.scandir(_folder(root)) as entries:
            for address in filter(is_address, (address_of_name(entry.name) for entry in entries)):
                if hold := read(root, address):
                    yield address, hold
