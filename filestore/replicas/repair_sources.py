"""Finding a good copy of a file, in any version of any copy of its object."""

import io
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import BinaryIO, Protocol, TypeVar

from filestore.bag.tags import Bag
from filestore.errors import DamageError, FilestoreError, StorageError, cause_of
from filestore.fs.digests import sha256_of

Taken = TypeVar("Taken")
NO_GOOD_COPY = "no good copy was found"


class ReadableCopy(Protocol):
    """The part of `contract.Copy` that is needed to take files from a copy."""

    place: str

    def numbers(self) -> list[int]:
        """Return the numbers of the versions that are there, in order."""

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        """Open a file of one version."""

    def read(self, number: int, path: str) -> bytes:
        """Return the contents of a version's tag file."""

    def bag(self, number: int) -> Bag:
        """Return one version, having checked its record against its tag manifest."""

    def spares(self, path: str) -> Iterator[BinaryIO]:
        """Yield files outside any version that may be good copies of the one at `path`."""


class RepairSources:
    """The copies of one object from which good files can be taken, in order of preference."""

    def __init__(self, copies: Sequence[ReadableCopy]) -> None:
        self.copies = copies
        #: Why a place could not be read, by its name. It may have a good copy all the same.
        self.unread: dict[str, str] = {}

    @contextmanager
    def trying(self, place: str) -> Iterator[None]:
        """Suppress a failure to read `place`. Note its cause, unless it is absence or damage."""
        try:
            yield
        except (FileNotFoundError, NotADirectoryError, ValueError, DamageError):
            pass
        except (OSError, FilestoreError) as error:
            self.unread.setdefault(place, cause_of(error))

    def explain_failure(self, what: str = "") -> str:
        """Return why no good copy was had.

        It never says that there is none while a place could not be read.
        """
        unread = "; ".join(
            f"{place} could not be read: {why}" for place, why in self.unread.items()
        )
        return unread or (f"no good copy of {what} was found" if what else NO_GOOD_COPY)

    def take(
        self, number: int, path: str, sha256: str, consume: Callable[[BinaryIO], Taken]
    ) -> tuple[Taken, str]:
        """Pass candidates for a file to `consume`, and return its result and the place used.

        `consume` rejects a candidate by raising DamageError. If it rejects all, so does this.
        """
        for place, stream in self._candidates(number, path, sha256):
            try:
                with stream, suppress(DamageError):
                    return consume(_Offered(stream)), place  # type: ignore[arg-type]
            except _UnreadError as error:
                self.unread.setdefault(place, str(error))
        raise DamageError(self.explain_failure(path), "no-good-copy")

    def small_file(self, number: int, path: str, sha256: str) -> bytes:
        """Return the bytes of a copy of the file that has this digest."""

        def read(stream: BinaryIO) -> bytes:
            if sha256_of(data := stream.read()) != sha256:
                raise DamageError(f"{path} is damaged")
            return data

        return self.take(number, path, sha256, read)[0]

    def _candidates(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        """Yield the file itself, then others with its digest, then spares, each with its place."""
        yield from self._opened(number, path, sha256)
        for other in self._holders.get(sha256, set()) - {(number, path)}:
            yield from self._opened(*other, sha256)
        for copy in self.copies:
            for stream in copy.spares(path):
                yield copy.place, stream

    def _opened(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        for copy in self.copies:
            with self.trying(copy.place):
                yield copy.place, copy.open(number, path, sha256)

    def digests_in(self, number: int) -> set[str]:
        """Return the digests of a version's payload, or none if no copy's record is readable."""
        for copy in self.copies:
            with self.trying(copy.place):
                return {file.sha256 for file in copy.bag(number).version.files}
        return set()

    def versions_holding(self, sha256: str) -> set[int]:
        """Return the numbers of the versions that list a file with this digest."""
        return {number for number, _ in self._holders.get(sha256, ())}

    @cached_property
    def _holders(self) -> dict[str, set[tuple[int, str]]]:
        holders: dict[str, set[tuple[int, str]]] = {}
        for copy in self.copies:
            with self.trying(copy.place):
                for number in copy.numbers():
                    with self.trying(copy.place):
                        for path, digest in copy.bag(number).contents().items():
                            holders.setdefault(digest, set()).add((number, path))
        return holders

    def learn(self, bag: Bag) -> None:
        """Take in a bag that was pieced together, and that no one copy could show us."""
        for path, digest in bag.contents().items():
            self._holders.setdefault(digest, set()).add((bag.version.number, path))


class _UnreadError(StorageError):
    """The candidate failed, and not the place that it was being copied to."""


class _Offered(io.RawIOBase):
    """A candidate's stream, whose read errors can be told from the consumer's write errors."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def read(self, size: int = -1) -> bytes:
        try:
            return self._stream.read(size)
        except DamageError:
            raise
        except Exception as error:
            raise _UnreadError(cause_of(error)) from error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)
