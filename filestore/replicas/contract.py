"""The contract that the store and every kind of replica keep."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import BinaryIO, TypeVar

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.digests import Content, sha256_of
from filestore.errors import DamageError, FilestoreError
from filestore.fixity.findings import Report
from filestore.store.objects import TOMBSTONE

#: What reading a copy may raise when a file is missing, unreadable or not as it should be.
READ_FAILURES = (OSError, ValueError, FilestoreError)
Taken = TypeVar("Taken")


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
    def install(self, bags: Sequence[Bag], supply: "Supply") -> Delivery:
        """Add these versions, each whole and read back, or not at all."""

    @abstractmethod
    def mend(self, bag: Bag, damage: Inspection, supply: "Supply") -> dict[str, str]:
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
    def identify(self) -> str:
        """The id of the store that this is, or is a replica of."""

    @abstractmethod
    def prepare(self, store_id: str) -> None:
        """Make an empty place into a copy of that store; refuse one that holds anything else."""

    @abstractmethod
    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]: ...

    @abstractmethod
    def copy(self, address: str) -> Copy: ...

    def mark(self, report: Report) -> None:  # noqa: B027
        """Tell those who read files straight from here what a check has found."""


class Supply:
    """Finds a file with a given digest in any version of any of these copies."""

    def __init__(self, copies: Sequence[Copy]) -> None:
        self.copies = copies

    def take(
        self, number: int, path: str, sha256: str, consume: Callable[[BinaryIO], Taken]
    ) -> tuple[Taken, str]:
        """Offer candidates until `consume` does not reject one. Also says where it came from."""
        for place, stream in self._candidates(number, path, sha256):
            with stream:
                try:
                    return consume(stream), place
                except FilestoreError as error:
                    if not isinstance(error, DamageError) and error.code != "stream-broke":
                        raise
        raise DamageError(f"no good copy of {path} was found", "no-good-copy")

    def small_file(self, number: int, path: str, sha256: str) -> bytes:
        def read(stream: BinaryIO) -> bytes:
            with suppress(*READ_FAILURES):
                if sha256_of(data := stream.read()) == sha256:
                    return data
            raise DamageError(f"{path} is damaged")

        return self.take(number, path, sha256, read)[0]

    def _candidates(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        yield from self._opened(number, path, sha256)
        for other in self._holders.get(sha256, set()) - {(number, path)}:
            yield from self._opened(*other, sha256)
        for copy in self.copies:
            for stream in copy.spares(path):
                yield copy.place, stream

    def _opened(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        for copy in self.copies:
            try:
                stream = copy.open(number, path, sha256)
            except READ_FAILURES:
                continue
            yield copy.place, stream

    @cached_property
    def _holders(self) -> dict[str, set[tuple[int, str]]]:
        holders: dict[str, set[tuple[int, str]]] = {}
        for copy in self.copies:
            with suppress(*READ_FAILURES):
                for number in copy.numbers():
                    with suppress(*READ_FAILURES):
                        for path, digest in copy.bag(number).contents().items():
                            holders.setdefault(digest, set()).add((number, path))
        return holders

    def learn(self, bag: Bag) -> None:
        """Take in a bag that was pieced together, and that no one copy could show us."""
        for path, digest in bag.contents().items():
            self._holders.setdefault(digest, set()).add((bag.version.number, path))
