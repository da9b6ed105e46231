"""What a source offers, and what came of it."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from filestore.digests import Readable
from filestore.errors import FilestoreError, storage_error
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject

Opener = Callable[[], AbstractContextManager[Readable]]
STEPS = ("walk", "survey", "copy", "prove", "relink", "confirm", "verify")

MIGRATED = "migrated"
COPIED = "copied"
UNCHANGED = "unchanged"
ROLLED_BACK = "rolled back"
VERIFIED = "verified"
PENDING = "to do"
FAILED = "failed"
#: A container with no binaries, or a Boar session that never held a file.
EMPTY = "empty"
#: Something in a source that belongs to no object.
STRAY = "stray"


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


@dataclass
class Step:
    """One version to be: the pieces to read, and the rest of the edit."""

    edit: Edit
    pieces: list[Piece] = field(default_factory=list)
    large_tag_files: dict[str, Opener] = field(default_factory=dict)


class SourceObject(Protocol):
    """An object in a store that no longer runs. Can be sent to another process."""

    @property
    def id(self) -> str: ...

    def survey(self, stored: StoredObject, outcome: "Outcome") -> list[Step]:
        """The versions that `stored` still lacks. Oddities go to the outcome's notes."""


class Failure(NamedTuple):
    step: str
    code: str
    message: str


@dataclass
class Outcome:
    id: str
    result: str = UNCHANGED
    versions: int = 0
    size: int = 0
    #: Oddities, each a code and a sentence.
    notes: list[tuple[str, str]] = field(default_factory=list)
    failure: Failure | None = None
    #: Whether every other object would fail in the same way.
    is_fatal: bool = False
    #: Resources inside this one that are objects of their own.
    nested: list[str] = field(default_factory=list)
    rows: list[dict[str, object]] = field(default_factory=list)
    step: str = "survey"
    #: The URL or path by which a user named the object.
    asked_as: str | None = None

    def note(self, code: str, message: str) -> None:
        if (code, message) not in self.notes:
            self.notes.append((code, message))

    def fail(self, error: Exception) -> "Outcome":
        if isinstance(error, OSError):
            error = storage_error(error, self.step)
        code = error.code if isinstance(error, FilestoreError) else "unexpected"
        message = (
            str(error) if isinstance(error, FilestoreError) else f"{error!r}. Please report this."
        )
        self.result, self.failure = FAILED, Failure(self.step, code, message)
        self.is_fatal = code in (
            "disk-full",
            "no-store",
            "credentials",
            "host-down",
            "configuration",
        )
        return self


@contextmanager
def costing_one_object(outcome: Outcome) -> Iterator[None]:
    """Whatever goes wrong is this object's failure, and the run goes on."""
    try:
        yield
    except Exception as error:
        outcome.fail(error)


def damaged_record(message: str) -> FilestoreError:
    return FilestoreError(
        f"{message}. Mend it from another copy of the source, then retry.", "damaged-record"
    )


class _Chunks:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)

    def read(self, size: int, /) -> bytes:
        return next(self._chunks, b"")


@contextmanager
def open_chunks(make: Callable[[], Generator[bytes, None, None]]) -> Iterator[Readable]:
    """Content that has to be put together or decoded, as a stream."""
    with closing(make()) as chunks:
        yield _Chunks(chunks)
