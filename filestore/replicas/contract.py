"""The contract that the store and every kind of replica keep."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import BinaryIO

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.errors import FilestoreError
from filestore.fs.digests import Content
from filestore.index.findings import Report
from filestore.replicas.repair_sources import RepairSources as RepairSources
from filestore.store.objects import TOMBSTONE

#: What reading a copy may raise when a file is missing, unreadable or not as it should be.
READ_FAILURES = (OSError, ValueError, RecursionError, FilestoreError)


@dataclass
class Inspection:
    """What reading a bag's files gave, by path, and the files that should not be there."""

    measured: dict[str, Content | Exception] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)

    def bad_paths(self, expected: Mapping[str, str]) -> list[str]:
        """Return the paths that could not be read, or do not have the expected sha256."""
        return [
            path
            for path, result in self.measured.items()
            if isinstance(result, Exception) or result.sha256 != expected[path]
        ]


@dataclass
class Delivery:
    """The payload bytes that were sent, and why some versions were not."""

    sent: int = 0
    refused: dict[int, str] = field(default_factory=dict)


class Copy(ABC):
    """One object, as one place holds it. A file that is not there raises FileNotFoundError.

    The methods that are not abstract suit a kind with no locks and no top-level bag.
    """

    address: str
    place: str
    #: The requests to the place that have failed, though another copy may have stood in.
    failures: Sequence[str] = ()

    @abstractmethod
    def numbers(self) -> list[int]:
        """Return the numbers of the versions that are there, in order."""

    @abstractmethod
    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        """Open a file of one version. Payload needs `sha256`, since a bucket keeps it by digest."""

    @abstractmethod
    def inspect(self, number: int, expected: Mapping[str, str]) -> Inspection:
        """Read a version's files (sha256 by path). What versions share is read only once."""

    @abstractmethod
    def note_names(self) -> list[str]:
        """Return the paths of the tombstone and the events, relative to the object."""

    @abstractmethod
    def read_note(self, name: str) -> bytes:
        """Return the contents of the tombstone or of an event."""

    @abstractmethod
    def write_note(self, name: str, data: bytes | None) -> None:
        """Write the tombstone or an event. If `data` is None, remove it."""

    @abstractmethod
    def install(self, bags: Sequence[Bag], repair_sources: RepairSources) -> Delivery:
        """Add these versions, each whole and read back, or not at all."""

    @abstractmethod
    def replace_damaged(
        self, bag: Bag, damage: Inspection, repair_sources: RepairSources
    ) -> dict[str, str]:
        """Replace damaged files by proved copies. Returns what was done, by path."""

    @abstractmethod
    def destroy(self, tombstone: bytes) -> None:
        """Remove everything but a tombstone."""

    def finish_install(self) -> None:  # noqa: B027
        """Finish whatever an `install` that was killed has left half done."""

    def between_commits(self) -> AbstractContextManager[object]:
        """Return a context manager inside which no commit is half done."""
        return nullcontext()

    def top_number(self, newest: Bag | None = None) -> int:
        """Return the version that the top-level bag is proved to have been, or 0.

        `newest` is the likely answer, which saves parsing a record.
        """
        return 0

    def inspect_top(self, expected: Mapping[str, str]) -> Inspection:
        """Read the top-level bag's files, as `inspect` does a version's."""
        return Inspection()

    def finish_top(self) -> None:  # noqa: B027
        """Make the top-level bag that of the newest version."""

    def strays(self) -> list[str]:
        """Return the paths in the object that are no part of any bag."""
        return []

    def set_strays_aside(self) -> list[str]:
        """Move the `strays` to quarantine, and return their paths."""
        return []

    def spares(self, path: str) -> Iterator[BinaryIO]:
        """Yield files outside any version that may be good copies of the one at `path`."""
        yield from ()

    def is_purged(self) -> bool:
        """Whether the object has a tombstone here."""
        return TOMBSTONE in self.note_names()

    def has_remains_after_purge(self) -> bool:
        """Whether the object has a tombstone here, and yet some of its contents remain."""
        return self.is_purged() and bool(self.numbers())

    def has_tag_manifest(self, number: int, data: bytes) -> bool:
        """Whether this version's tag manifest is exactly `data`."""
        return self.read(number, tags.TAG_MANIFEST) == data

    def read(self, number: int, path: str) -> bytes:
        """Return the contents of a version's tag file."""
        with self.open(number, path) as file:
            return file.read()

    def bag(self, number: int) -> Bag:
        """Return one version. Raise ValueError if its record and tag manifest disagree."""
        return tags.unseal(self.read(number, tags.TAG_MANIFEST), self.read(number, tags.RECORD))


class Place(ABC):
    """The store, or a replica of it. Can be sent to another process."""

    name: str
    #: Whether it is best worked on by processes. Otherwise it waits on a network, in threads.
    is_local = False

    @abstractmethod
    def identify(self, expected: str | None = None) -> str:
        """Return the id of the store that this is, or is a replica of.

        `expected` is for a place that cannot read its id out, but can confirm it.
        """

    @abstractmethod
    def prepare(self, store_id: str) -> None:
        """Make an empty place into a copy of that store; refuse one that holds anything else."""

    @abstractmethod
    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]:
        """Yield every object's address in order, resuming at `since`.

        A folder that cannot be listed is an error, or is added to `unreadable`.
        """

    @abstractmethod
    def copy(self, address: str) -> Copy:
        """Return this place's copy of an object, which need not exist. Nothing is copied."""

    @abstractmethod
    def file_sizes(self, folder: str) -> dict[str, int]:
        """Return the size of each file below a folder that is no object's, by relative path."""

    @abstractmethod
    def read_file(self, path: str) -> bytes:
        """Return the contents of a file that is no object's, by its path from the root."""

    @abstractmethod
    def write_file(self, path: str, data: bytes) -> None:
        """Write a file that is no object's, durably, and whole or not at all."""

    def lacking(self, addresses: Sequence[str]) -> list[str]:
        """Return the absent addresses that should be offered to `install_new_objects`.

        A kind that gains nothing by taking new objects together returns none.
        """
        return []

    def install_new_objects(self, offers: Iterable[tuple[Sequence[Bag], Copy]]) -> dict[str, int]:
        """Add whole objects, as `install` would. Returns the payload bytes sent, by address.

        Any that it cannot take whole are left for `install`, which says why.
        """
        return {}

    def tidy(self) -> None:  # noqa: B027
        """Remove what writers that were killed have left. No other is writing."""

    def marked(self, address: str) -> Report | None:
        """Return the report that `mark` last recorded for an object, if that was of damage."""
        return None

    def all_marked(self) -> Iterator[Report]:
        """Yield the report of every object that is marked as damaged."""
        yield from ()

    def mark(self, report: Report) -> None:  # noqa: B027
        """Record or clear an object's damage, for those who read files straight from here."""
