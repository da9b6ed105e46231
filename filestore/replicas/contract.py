"""The contract that the store and every kind of replica keep."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import BinaryIO

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.digests import Content
from filestore.errors import FilestoreError
from filestore.fixity.findings import Report
from filestore.replicas.supply import Supply as Supply
from filestore.store.objects import TOMBSTONE

#: What reading a copy may raise when a file is missing, unreadable or not as it should be.
READ_FAILURES = (OSError, ValueError, RecursionError, FilestoreError)


@dataclass
class Inspection:
    """What reading a bag's files gave, by path, and the files that should not be there."""

    measured: dict[str, Content | Exception] = field(default_factory=dict)
    extra: list[str] = field(default_factory=list)

    def bad_paths(self, expected: Mapping[str, str]) -> list[str]:
        return [
            path
            for path, found in self.measured.items()
            if isinstance(found, Exception) or found.sha256 != expected[path]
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
        """The versions that are there, in order."""

    @abstractmethod
    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        """A file of one version. A payload file needs its digest, which may be its address."""

    @abstractmethod
    def inspect(self, number: int, expected: Mapping[str, str]) -> Inspection:
        """Read a version's files (sha256 by path). What versions share is read only once."""

    @abstractmethod
    def note_names(self) -> list[str]:
        """The tombstone and the events, as paths below the object."""

    @abstractmethod
    def read_note(self, name: str) -> bytes: ...

    @abstractmethod
    def write_note(self, name: str, data: bytes | None) -> None:
        """None removes it."""

    @abstractmethod
    def install(self, bags: Sequence[Bag], supply: Supply) -> Delivery:
        """Add these versions, each whole and read back, or not at all."""

    @abstractmethod
    def mend(self, bag: Bag, damage: Inspection, supply: Supply) -> dict[str, str]:
        """Replace damaged files by proved copies. Returns what was done, by path."""

    @abstractmethod
    def destroy(self, tombstone: bytes) -> None:
        """Remove everything but a tombstone."""

    def settle(self) -> None:  # noqa: B027
        """Finish whatever an `install` that was killed has left half done."""

    def at_rest(self) -> AbstractContextManager[object]:
        """Inside, no commit is half done."""
        return nullcontext()

    def top_number(self, newest: Bag | None = None) -> int:
        """The version that the top-level bag is proved to have been, or 0. It may be `newest`."""
        return 0

    def inspect_top(self, expected: Mapping[str, str]) -> Inspection:
        return Inspection()

    def finish_top(self) -> None:  # noqa: B027
        """Make the top-level bag that of the newest version."""

    def strays(self) -> list[str]:
        """What lies in the object, and is no part of any bag."""
        return []

    def set_strays_aside(self) -> list[str]:
        return []

    def spares(self, path: str) -> Iterator[BinaryIO]:
        """Files outside any version that may yet be good copies of the one at `path`."""
        yield from ()

    def is_purged(self) -> bool:
        return TOMBSTONE in self.note_names()

    def outlives_purge(self) -> bool:
        """Whether it has a tombstone, and more."""
        return self.is_purged() and bool(self.numbers())

    def has_tag_manifest(self, number: int, data: bytes) -> bool:
        return self.read(number, tags.TAG_MANIFEST) == data

    def read(self, number: int, path: str) -> bytes:
        with self.open(number, path) as file:
            return file.read()

    def bag(self, number: int) -> Bag:
        return tags.unseal(self.read(number, tags.TAG_MANIFEST), self.read(number, tags.RECORD))


class Place(ABC):
    """The store, or a replica of it. Can be sent to another process."""

    name: str
    #: Whether it is best worked on by processes. Otherwise it waits on a network, in threads.
    is_local = False

    @abstractmethod
    def identify(self, expected: str | None = None) -> str:
        """The id of the store that this is, or is a replica of.

        `expected` is for a place that cannot read its id out, but can confirm it.
        """

    @abstractmethod
    def prepare(self, store_id: str) -> None:
        """Make an empty place into a copy of that store; refuse one that holds anything else."""

    @abstractmethod
    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]: ...

    @abstractmethod
    def copy(self, address: str) -> Copy: ...

    @abstractmethod
    def file_sizes(self, folder: str) -> dict[str, int]:
        """The files below a folder that is no object's, by their paths from there."""

    @abstractmethod
    def read_file(self, path: str) -> bytes: ...

    @abstractmethod
    def write_file(self, path: str, data: bytes) -> None:
        """Whole or not at all, and durably."""

    def lacking(self, addresses: Sequence[str]) -> list[str]:
        """Those that are not here at all, if this kind takes new objects faster together."""
        return []

    def take_new(self, offers: Iterable[tuple[Sequence[Bag], Copy]]) -> dict[str, int]:
        """Add whole objects, as `install` would. Returns the payload bytes sent, by address.

        Any that it cannot take whole are left for `install`, which says why.
        """
        return {}

    def tidy(self) -> None:  # noqa: B027
        """Remove what writers that were killed have left. No other is writing."""

    def marked(self, address: str) -> Report | None:
        """What `mark` was last told of an object, if that was damage."""
        return None

    def all_marked(self) -> Iterator[Report]:
        yield from ()

    def mark(self, report: Report) -> None:  # noqa: B027
        """Tell those who read files straight from here what a check has found."""
