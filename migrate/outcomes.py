"""What a step found, and what came of an object."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from filestore.errors import FilestoreError, storage_error
from filestore.fedora.paths import FedoraPath

STEPS = ("walk", "survey", "copy", "prove", "relink", "confirm", "verify")
_ENDS_RUN = ("disk-full", "no-store", "credentials", "host-down", "configuration")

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
#: An oddity: a code and a sentence.
Note = tuple[str, str]


class Report(NamedTuple):
    """What one step found. Outcome explains the fields."""

    result: str | None = None
    versions: int = 0
    size: int = 0
    notes: Sequence[Note] = ()
    nested: Sequence[FedoraPath] = ()
    rows: Sequence[dict[str, object]] = ()


class Failure(NamedTuple):
    step: str
    code: str
    message: str


class _StepError(Exception):
    """Its arguments are the step's name, and the error that ended it."""


@contextmanager
def step(name: str) -> Iterator[None]:
    """What fails in here is logged under this name."""
    try:
        yield
    except Exception as error:
        raise error if isinstance(error, _StepError) else _StepError(name, error) from None


@dataclass
class Outcome:
    id: str
    result: str = UNCHANGED
    versions: int = 0
    size: int = 0
    notes: list[Note] = field(default_factory=list)
    failure: Failure | None = None
    #: Whether every other object would fail in the same way.
    is_fatal: bool = False
    #: Resources inside this one that are objects of their own.
    nested: Sequence[FedoraPath] = ()
    rows: list[dict[str, object]] = field(default_factory=list)
    step: str = "survey"
    #: The URL or path by which a user named the object.
    asked_as: str | None = None

    def add(self, report: Report) -> None:
        self.result, self.nested = report.result or self.result, report.nested or self.nested
        self.versions += report.versions
        self.size += report.size
        self.notes = list(dict.fromkeys([*self.notes, *report.notes]))
        self.rows += report.rows

    def fail(self, error: Exception) -> "Outcome":
        name, error = error.args if isinstance(error, _StepError) else (self.step, error)
        if isinstance(error, OSError):
            error = storage_error(error, name)
        if not isinstance(error, FilestoreError):
            error = FilestoreError(f"{error!r}. Please report this.", "unexpected")
        self.result, self.failure = FAILED, Failure(name, error.code, str(error))
        self.is_fatal = error.code in _ENDS_RUN
        return self


@contextmanager
def costing_one_object(outcome: Outcome) -> Iterator[None]:
    """Whatever goes wrong is this object's failure, and the run goes on."""
    try:
        yield
    except Exception as error:
        outcome.fail(error)
