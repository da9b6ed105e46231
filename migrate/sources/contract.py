"""The interface between a source and the migration: objects, planned versions and pieces."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from filestore.errors import FilestoreError
from filestore.fs.digests import Readable
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from migrate.results.outcomes import Report

Opener = Callable[[], AbstractContextManager[Readable]]


@dataclass(frozen=True)
class Piece:
    """One state of one file, not yet read. Without digests it can only be checked by size."""

    name: str
    role: str | None
    mime_type: str
    size: int | None
    digests: Mapping[str, str]
    modified: str
    origin: Mapping[str, Any]
    open: Opener
    #: Whether the bytes are part of a description that is itself kept, and so need no digest.
    is_inline: bool = False

    @property
    def content_key(self) -> object:
        """A key that is equal for pieces that are promised to have the same bytes."""
        return (self.size, *sorted(self.digests.items())) if self.digests else self.open


@dataclass
class PlannedVersion:
    """One version to be: the pieces to read, and the rest of the edit."""

    edit: Edit
    pieces: list[Piece] = field(default_factory=list)
    large_tag_files: dict[str, Opener] = field(default_factory=dict)


class Total(NamedTuple):
    """A source's first item: how many objects follow."""

    objects: int


class SourceObject(Protocol):
    """An object in a store that no longer runs. Can be sent to another process."""

    @property
    def id(self) -> str:
        """The id that the object gets in the store."""

    def source_size(self) -> int | None:
        """Return the bytes that it takes up in the source, or None if that is not known yet."""

    def survey(self, stored: StoredObject) -> tuple[list[PlannedVersion], Report]:
        """Return the versions that `stored` still lacks, and any oddities."""


def damaged_record(message: str) -> FilestoreError:
    """Return the error for a record of the source that cannot be read."""
    return FilestoreError(
        f"{message}. Restore it from another copy of the source, then retry.", "damaged-record"
    )


class _Chunks:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)

    def read(self, size: int, /) -> bytes:
        return next(self._chunks, b"")


@contextmanager
def open_chunks(make: Callable[[], Generator[bytes, None, None]]) -> Iterator[Readable]:
    """Open a generator of chunks as a stream, for content that is assembled or decoded."""
    with closing(make()) as chunks:
        yield _Chunks(chunks)
