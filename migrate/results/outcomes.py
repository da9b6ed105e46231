"""What a step found, and what came of an object."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from filestore import codes
from filestore.codes import Note as Note
from filestore.errors import FilestoreError, storage_error
from filestore.fedora.paths import FedoraPath

STEPS = (
    "walk",
    "survey",
    "copy",
    "prove",
    "relink",
    "confirm",
    "follow",
    "verify",
    "describe",
    "rebuild",
    "recover",
)

MIGRATED = "migrated"
COPIED = "copied"
UNCHANGED = "unchanged"
ROLLED_BACK = "rolled back"
REBUILT = "rebuilt"
RECOVERED = "recovered"
WITHDRAWN = "withdrawn"
VERIFIED = "verified"
PENDING = "to do"
FAILED = "failed"
#: A container with no binaries, or a Boar session that never held a file.
EMPTY = "empty"
#: Something in a source that belongs to no object.
STRAY = "stray"


class Effort(NamedTuple):
    """What a dry run found out about how long the real one would take."""

    writes: int = 0
    samples: int = 0
    #: Until each sample's first chunk. The two below leave that chunk out.
    waited_seconds: float = 0
    sampled_bytes: int = 0
    sampled_seconds: float = 0

    def plus(self, other: "Effort") -> "Effort":
        """Return the sum of two efforts, field by field."""
        return Effort._make(first + second for first, second in zip(self, other, strict=True))


class Report(NamedTuple):
    """What one step found. Outcome explains the fields."""

    result: str | None = None
    versions: int = 0
    size: int = 0
    notes: Sequence[Note] = ()
    nested: Sequence[FedoraPath] = ()
    rows: Sequence[dict[str, object]] = ()
    id: str | None = None
    owner: FedoraPath | None = None
    servers: Collection[str | None] = ()
    effort: Effort = Effort()
    unkept: int | None = None


class Failure(NamedTuple):
    """Why an object failed: in which step, with which code, and in words."""

    step: str
    code: str
    message: str


class StepError(Exception):
    """An error, together with the step that it ended.

    Its arguments are the step's name, and the error that ended it.
    """

    @property
    def code(self) -> str | None:
        """The code of the error inside, if it has one."""
        return getattr(self.args[1], "code", None)


@contextmanager
def step(name: str) -> Iterator[None]:
    """Name a step, so that whatever fails inside it is logged under that name."""
    try:
        yield
    except Exception as error:
        raise error if isinstance(error, StepError) else StepError(name, error) from None


@dataclass
class Outcome:
    """What came of one object in a run: the sum of its steps' reports, and any failure."""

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
    #: Where it lies in Fedora, if it has binaries there.
    owner: FedoraPath | None = None
    #: The addresses under which its files were copied from the Fedora that still has them.
    servers: Collection[str | None] = ()
    effort: Effort = field(default_factory=Effort)
    #: Resources whose RDF has no copy in the store, if that was counted.
    unkept: int | None = None

    def add(self, report: Report) -> None:
        """Take in one step's report. Its figures are added, and what else it sets replaces ours."""
        self.result = report.result or self.result
        self.nested = report.nested or self.nested
        self.id = report.id or self.id
        self.owner = report.owner or self.owner
        self.servers = report.servers or self.servers
        self.effort = self.effort.plus(report.effort)
        self.versions += report.versions
        self.size += report.size
        self.unkept = self.unkept if report.unkept is None else report.unkept
        self.notes = list(dict.fromkeys([*self.notes, *report.notes]))
        self.rows += report.rows

    def fail(self, error: Exception) -> "Outcome":
        """Record an error as this object's failure, and return the outcome."""
        name, error = error.args if isinstance(error, StepError) else (self.step, error)
        if isinstance(error, OSError):
            error = storage_error(error, name)
        if not isinstance(error, FilestoreError):
            error = FilestoreError(f"{error!r}. Please report this.", "unexpected")
        self.result, self.failure = FAILED, Failure(name, error.code, str(error))
        self.is_fatal = codes.ends_a_run(error.code)
        return self


@contextmanager
def recording_failure(outcome: Outcome) -> Iterator[None]:
    """Record any exception as this object's failure, so that the run goes on."""
    try:
        yield
    except Exception as error:
        outcome.fail(error)
