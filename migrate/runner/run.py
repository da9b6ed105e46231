"""A whole run: handing objects to workers, stopping in good order, and keeping count."""

import signal
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import TypeVar

from filestore import codes, times
from filestore.bag.record import json_bytes
from filestore.errors import FilestoreError, NotFoundError, storage_errors
from filestore.inventory.overview import MIGRATION_PROGRESS
from filestore.parallel import Workers
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.text import printable
from migrate.results.forecast import Forecast
from migrate.results.logs import EVERYTHING, Logs
from migrate.results.outcomes import EMPTY, FAILED, STRAY, Failure, Outcome
from migrate.sources.contract import SourceObject

Item = TypeVar("Item")
#: Held, shared, by every run, so that `status` can tell a run from a dead one's traces.
RUNNING = "migration"
# A group of small objects shares its syncs. It is kept short, since an interrupt waits for it, and
# each of its objects holds two locks open.
_GROUP_OBJECTS, _GROUP_BYTES = 48, 4 * 2**20


@dataclass
class Run:
    """One run of a command: its workers, its counts so far, and why it stopped.

    Without logs it writes nothing, as a dry run or a verification must.
    """

    command: str
    root: Root
    workers: Workers
    logs: Logs | None = None
    counts: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    versions: int = 0
    size: int = 0
    #: Resources with no copy outside Fedora, where a run counts those.
    unkept: int | None = None
    #: Why the run ended before its work did.
    stopped: str | None = None
    is_interrupted: bool = False
    started: str = field(default_factory=times.now)
    #: How many resources there are to visit, as far as that is known at the start.
    total: int | None = None
    forecast: Forecast | None = None
    #: Why the store does not have this run's latest state.
    unsaved: str | None = None
    #: Further fields for the summary, and the lines that say the same in words.
    findings: dict[str, object] = field(default_factory=dict)
    closing_lines: list[str] = field(default_factory=list)
    _next_save: float = 0.0

    def each(
        self, work: Callable[[Item], Outcome], items: Iterable[Item | Outcome]
    ) -> Iterator[Outcome]:
        """Have the workers do `work` on each item, and yield the counted outcomes.

        An Outcome among the items is the failure of something that could not even be listed.
        """
        return self.outcomes_of(partial(self.workers.map, work), items)

    def outcomes_of(
        self,
        process: Callable[[Iterator[Item]], Iterable[Outcome]],
        items: Iterable[Item | Outcome],
    ) -> Iterator[Outcome]:
        """Feed items to `process` until the run stops, and yield the counted outcomes."""
        ready: list[Outcome] = []

        def feed() -> Iterator[Item]:
            remaining = iter(items)
            try:
                while not self.stopped and (item := next(remaining, None)) is not None:
                    if isinstance(item, Outcome):
                        ready.append(self.count(item))
                    elif not self.stopped:
                        yield item
            except FilestoreError as error:
                if error.exit_code == 2 and not self.counts:
                    raise
                self.stopped = str(error)

        for outcome in process(feed()):
            yield self.count(outcome)
            while ready:
                yield ready.pop(0)
        yield from ready

    def count(self, outcome: Outcome) -> Outcome:
        """Add an outcome to the run's figures and its logs."""
        outcome = self.forecast.add(outcome) if self.forecast else outcome
        self.counts[outcome.result] += 1
        self.notes.update({code for code, _ in outcome.notes})
        self.versions += outcome.versions
        self.size += outcome.size
        if outcome.unkept is not None:
            self.unkept = (self.unkept or 0) + outcome.unkept
        if outcome.is_fatal and outcome.failure:
            is_down = "Fedora is down. " if codes.is_fedora_failure(outcome.failure.code) else ""
            self.stopped = self.stopped or is_down + outcome.failure.message
        if self.logs:
            if outcome.result in (STRAY, EMPTY):
                for note in outcome.notes:
                    self.logs.say(outcome.id, *note)
                if outcome.result == EMPTY:
                    self.logs.resolve(outcome.id)
            else:
                self.logs.record(outcome)
            if time.monotonic() > self._next_save:
                self.save("running")
        return outcome

    def leave_for_retry(self, ids: Iterable[str]) -> None:
        """After an early stop, log what was not reached, so that `retry` covers it."""
        if not self.logs:
            return
        for object_id in ids:
            what = "every object" if object_id == EVERYTHING else "this"
            message = f"The run stopped before it came to {what}."
            self.logs.record(
                Outcome(object_id, FAILED, failure=Failure("walk", "not-attempted", message))
            )

    def save(self, state: str, *, has_seen_all: bool = False) -> None:
        """Save the ledger and the progress, for `status` and the overview page."""
        started = time.monotonic()
        assert self.logs
        try:
            whole = self.logs.ledger.save(has_seen_all=has_seen_all)
            record = {"command": self.command, "state": state, "started": self.started}
            record |= {"updated": times.now()}
            figures = {"counts": whole, "own_counts": self.counted, "versions": self.versions}
            progress = {"bytes": self.size, "done": self.counts.total(), "total": self.total}
            with staging_in(self.root) as staging, storage_errors("record the run's progress"):
                path = f"{self.root.private}/{MIGRATION_PROGRESS}"
                staging.publish_file(path, json_bytes({**record, **figures, **progress}))
            self.unsaved = None
        except FilestoreError as error:
            self.unsaved = str(error)
        # Counting a large ledger takes a while, so it is done less often.
        self._next_save = time.monotonic() + max(2, 20 * (time.monotonic() - started))

    @property
    def counted(self) -> dict[str, int]:
        """The objects, by result."""
        return {result: n for result, n in self.counts.items() if result not in (EMPTY, STRAY)}

    @contextmanager
    def finishing_on_signal(self, tell: Callable[[str], None]) -> Iterator[None]:
        """Have the first Ctrl-C or SIGTERM finish the objects in hand, and a second end us."""

        def stop(number: int, frame: object) -> None:
            self.stopped, self.is_interrupted = "It was interrupted.", True
            for signal_number in earlier:
                signal.signal(signal_number, signal.SIG_DFL)
            with suppress(RuntimeError):  # the signal may have come in the middle of a print
                tell(
                    "Finishing the objects in hand."
                    " A second interrupt stops at once, which is safe too."
                )

        earlier = {
            signal_number: signal.signal(signal_number, stop)
            for signal_number in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            yield
        finally:
            for signal_number, handler in earlier.items():
                signal.signal(signal_number, handler)


def through_source(
    run: Run,
    work: Callable[[list[SourceObject]], list[Outcome]],
    items: Iterable[SourceObject | Outcome],
    ids: Iterable[str] | None,
) -> Iterator[Outcome]:
    """Visit an offline source's objects, or only those with the given ids."""
    with closing(sqlite3.connect("")) as table:
        table.execute("CREATE TABLE wanted (id TEXT PRIMARY KEY, seen INTEGER)")
        table.executemany(
            "INSERT OR IGNORE INTO wanted VALUES (?, 0)",
            ((printable(given),) for given in ids or ()),
        )

        def chosen() -> Iterator[SourceObject | Outcome]:
            for item in items:
                if (
                    ids is None
                    or table.execute(
                        "UPDATE wanted SET seen = 1 WHERE id = ?", (printable(item.id),)
                    ).rowcount
                ):
                    yield item
            for (object_id,) in table.execute("SELECT id FROM wanted WHERE NOT seen"):
                yield Outcome(object_id).fail(
                    NotFoundError("The source has no such object. Check the id.")
                )

        def in_groups(objects: Iterator[SourceObject]) -> Iterator[Outcome]:
            return chain.from_iterable(run.workers.map(work, _grouped(objects)))

        yield from run.outcomes_of(in_groups, chosen())
    if run.stopped and not run.is_interrupted:
        run.leave_for_retry([EVERYTHING])


def _grouped(items: Iterable[SourceObject]) -> Iterator[list[SourceObject]]:
    """Yield small objects in groups, and each large one, or one of unknown size, by itself.

    The first groups are short, so that a small source is still shared among the workers.
    """
    group: list[SourceObject] = []
    group_bytes, most = 0, 1
    for item in items:
        size = item.source_size()
        if size is None or size > _GROUP_BYTES:
            yield [item]
            continue
        group.append(item)
        group_bytes += size
        if len(group) >= most or group_bytes >= _GROUP_BYTES:
            yield group
            group, group_bytes, most = [], 0, min(2 * most, _GROUP_OBJECTS)
    if group:
        yield group
