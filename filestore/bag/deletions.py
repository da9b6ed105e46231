"""source/deleted.json: the files of earlier versions that must no longer be served.

It is an ordinary tag file, so the record seals it, replicas carry it, and a release that does
not know it still reads the bag. Only the newest version's list counts.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from filestore.bag.record import File, Version, json_bytes

DELETED = "source/deleted.json"
FileTest = Callable[[File], bool]


@dataclass(frozen=True)
class Deletions:
    """Which files of which versions are deleted."""

    #: Every file of every version up to this one.
    through: int = 0
    #: Further files: for each path in the bag, the numbers of the versions.
    files: Mapping[str, frozenset[int]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.through or self.files)

    def covers(self, version: Version, file: File) -> bool:
        """Whether this file of this version is deleted."""
        return version.number <= self.through or version.number in self.files.get(file.path, ())

    def adding(self, versions: Iterable[Version], selects: FileTest) -> "Deletions":
        """Return these deletions, plus each file of `versions` for which `selects` is true."""
        numbers = {path: set(listed) for path, listed in self.files.items()}
        for version in versions:
            for file in version.files:
                if selects(file) and not self.covers(version, file):
                    numbers.setdefault(file.path, set()).add(version.number)
        return Deletions(
            self.through, {path: frozenset(deleted) for path, deleted in numbers.items()}
        )

    def dump(self) -> bytes:
        """Return the contents of the tag file."""
        files = {path: sorted(self.files[path]) for path in sorted(self.files)}
        return json_bytes({"through": self.through, "files": files}) + b"\n"

    @classmethod
    def load(cls, data: bytes) -> "Deletions":
        """Parse the tag file. Raises ValueError if it is not one."""
        try:
            listed = json.loads(data)
            files = {
                path: frozenset(map(int, numbers)) for path, numbers in listed["files"].items()
            }
            return cls(int(listed["through"]), files)
        except (TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"not a list of deleted files: {error}") from error
