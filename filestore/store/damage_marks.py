"""Marks that an audit leaves on damaged objects, so that no one is sent their bad files.

Each is a JSON file in `.filestore/damaged/`, named like the object's own directory.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from filestore import times
from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.store.address import address_of_name, is_address

FOLDER = ".filestore/damaged"
#: The message of a finding that no audit has confirmed yet.
MET_BY_A_READER = "was not as recorded when it was read"


@dataclass(frozen=True)
class Mark:
    """What the last check of an object found. `findings` holds the fields of each finding."""

    id: str
    time: str = ""
    #: The newest version that was checked.
    newest: int = 0
    #: The paths that are not as recorded, by version; "*" stands for a whole version.
    files: dict[str, list[str]] = field(default_factory=dict)
    findings: list[dict[str, Any]] = field(default_factory=list)

    @property
    def is_from_reader(self) -> bool:
        """Whether a reader left this mark, so that no audit has confirmed it yet."""
        return any(finding.get("message") == MET_BY_A_READER for finding in self.findings)


def path_of(root_path: str, address: str) -> str:
    """Return the path of an object's mark, which need not exist."""
    return f"{root_path}/{FOLDER}/{address.rpartition('/')[2]}"


def read(root_path: str, address: str) -> Mark | None:
    """Return the object's mark, or None if it has none.

    A mark that is itself damaged has no `time`, and then no file is taken to be good.
    """
    try:
        return Mark(**json.loads(disk.read_file(path_of(root_path, address))))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError):
        return Mark(address.rpartition("/")[2])


def suspect(root_path: str, address: str, object_id: str, number: int, path: str) -> None:
    """Mark an object in which a reader met damage, if it has no mark and we may write.

    Only an audit has a file refused outright. Until then, it is sent only where it is checked.
    """
    finding = {"code": "damaged", "version": number, "path": path, "message": MET_BY_A_READER}
    mark = Mark(object_id, times.now(), number, findings=[finding])
    target = path_of(root_path, address)
    staged = f"{root_path}/.filestore/staging/{os.urandom(12).hex()}"
    with suppress(OSError):
        if disk.exists(target):
            return
        access = disk.Access.below(root_path)
        disk.make_directories(os.path.dirname(target), access)
        try:
            with open(disk.create(staged, access), "w") as file:
                print(json.dumps(asdict(mark)), file=file)
            disk.sync([staged])
            os.link(staged, target)  # never over the mark of an audit
        finally:
            disk.remove(staged)


def changed_at(root_path: str) -> int | None:
    """Return when a mark was last added or removed, in nanoseconds, or None if unknown."""
    try:
        return os.stat(f"{root_path}/{FOLDER}").st_mtime_ns
    except OSError:
        return None


def addresses(root_path: str) -> Iterator[str]:
    """Yield the address of every object that has a mark."""
    with storage_errors("list the objects that are known to be damaged"):
        try:
            scan = os.scandir(f"{root_path}/{FOLDER}")
        except FileNotFoundError:
            return
        with scan:
            yield from filter(is_address, (address_of_name(entry.name) for entry in scan))
