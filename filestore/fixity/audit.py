"""The audit of a store or a replica: what to check next, and keeping the results."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from filestore.errors import ArchivedError, FilestoreError, NotFoundError, StorageError, cause_of
from filestore.fixity.check import check
from filestore.fixity.repair import repair
from filestore.index import findings
from filestore.index.database import STORE, Index
from filestore.index.findings import Finding, Known, Report
from filestore.parallel import Workers
from filestore.replicas.contract import READ_FAILURES, Copy, Place
from filestore.replicas.spot_check import lost_among
from filestore.replicas.survey import survey
from filestore.store.address import address_of

_LEAST_LISTING_SECONDS = 1
_FAILED = (findings.DAMAGED, findings.UNCHECKED)


@dataclass(frozen=True)
class Schedule:
    """Which objects to check. Without ids: those longest unchecked, until a budget is spent."""

    ids: Sequence[str] = ()
    failed_only: bool = False
    max_age: float = 0
    max_seconds: float | None = None
    max_bytes: int | None = None

    @property
    def has_budget(self) -> bool:
        """Whether the audit is limited in time or in bytes."""
        return self.max_seconds is not None or self.max_bytes is not None


def audit(
    place: Place,
    key: str,
    others: Sequence[Place],
    index: Index,
    schedule: Schedule,
    workers: Workers,
    *,
    repairing: bool = False,
    donors: Sequence[Place] = (),
) -> Iterator[Report]:
    """Check the objects of `place` that are due, and yield a report on each.

    `key` is the index's name for `place`. `others` are its replicas, or its original.

    A repair draws on those, and on `donors`. Objects that failed before are checked again,
    however lately; those that the budget has no room for are recalled as they were.
    """
    started = time.time()
    store_id = index.fact("store")
    witnesses = others if key == STORE else ()
    budget = _Budget(place, schedule, started)
    workers = replace(workers, groups=False) if schedule.has_budget else workers
    sources = [*others, *donors] if repairing else None
    work = partial(audit_object, place, sources, witnesses, is_original=key == STORE)

    def checked(due: Iterator[tuple[Known, int]]) -> Iterator[Report]:
        for report in workers.map(work, budget.allow(due)):
            if report.outcome in _FAILED:
                place.identify(store_id)  # a volume that goes is an error, not a million losses
            elif report.outcome == findings.ARCHIVED:
                report.findings += _damage_found_before(index, key, report.address)
            index.checked(key, report)
            yield report
        index.flush()

    if schedule.ids:
        yield from checked(_named(place, key, witnesses, index, schedule.ids))
        return
    for witness in witnesses:
        yield from _learn_from(witness, index)
    unreadable: list[str] = []
    due_before = started - schedule.max_age
    is_partial = (schedule.max_age or schedule.has_budget) and not schedule.failed_only
    if is_partial and (lost := lost_among(place, index.sample(key))):
        due_before = started  # where some have vanished, no earlier check is evidence
        yield from checked((known, 0) for known in lost)
    yield from checked(_due(place, key, index, schedule, due_before, unreadable))
    failing = partial(_still_failing, place, key, index, started)
    if next(failing(), None):
        yield from checked(
            (_best_known(index, key, failure), failure.size) for failure in failing()
        )
        yield from failing()
    for folder in unreadable:
        report = Report(folder, folder)
        report.add(findings.UNREADABLE, None, None, "this folder of objects could not be listed")
        yield report


def _best_known(index: Index, key: str, report: Report) -> Known:
    """Return the later of what the index and `report` know of an object."""
    row = index.row(key, report.address)
    is_current = row and row.newest >= report.newest
    return row.known if row and is_current else Known(report.address, report.newest, report.seal)


def _damage_found_before(index: Index, key: str, address: str) -> list[Finding]:
    """Return the damage that earlier checks found. Cold storage hides it, and does not fix it."""
    row = index.row(key, address)
    return (
        [finding for finding in row.findings if finding.code not in findings.NOT_READ]
        if row
        else []
    )


def _still_failing(place: Place, key: str, index: Index, before: float) -> Iterator[Report]:
    """Yield the failures found before that time, from the index and from damage marks."""
    for row in index.oldest_first(key, before, failed_only=True):
        if row.checked < before:
            state = row.address, row.id, row.newest, row.seal, row.size
            yield Report(*state, findings=row.findings, is_recalled=True)
    for report in place.all_marked():
        known = index.row(key, report.address)
        if not known or (known.checked < before and known.outcome not in _FAILED):
            yield replace(report, is_recalled=True)


def audit_object(
    place: Place,
    donors: Sequence[Place] | None,
    witnesses: Sequence[Place],
    known: Known,
    *,
    is_original: bool = False,
) -> Report:
    """Check one object; repair it from `donors` unless that is None."""
    witness_failures = Report.on(known.address)
    if not known.seal:
        for witness in witnesses:
            known = _with_witness(known, witness.copy(known.address), witness_failures)
    copy = place.copy(known.address)
    report = check(copy, known)
    if donors is not None and report.findings and report.outcome != findings.ARCHIVED:
        _mark(place, report)  # now, since a repair may be long, or be killed
        report = repair(place, donors, known, report)
    elif [reported.code for reported in report.findings] == [findings.STALE_TOP_LEVEL]:
        with suppress(FilestoreError):  # an auditor may have no right to write
            copy.finish_top()
            (finding,) = report.findings
            report.findings = [replace(finding, message=f"{finding.message}; that is done now")]
    if report.purged and is_original:
        report.findings += _left_by_purge(place, copy)
    elif report.purged:
        report.bytes_remain = bool(copy.numbers())
    _mark(place, report)
    report.findings += witness_failures.findings
    return report


def _mark(place: Place, report: Report) -> None:
    try:
        place.mark(report)
    except FilestoreError as error:
        report.mishaps.append(str(error))


def _left_by_purge(store: Place, copy: Copy) -> list[Finding]:
    """Return the findings of a purge that did not finish.

    Only `purge` finishes it: a tombstone alone is no reason for an audit to destroy files.
    """
    marked = store.marked(copy.address)
    earlier = marked.findings if marked else []
    unfinished = [finding for finding in earlier if finding.code == findings.UNFINISHED_PURGE]
    if unfinished:
        return unfinished
    return [findings.unfinished_purge()] if copy.has_remains_after_purge() else []


def _with_witness(known: Known, witness: Copy, failures: Report) -> Known:
    """Return `known`, raised to the newest version that a replica's copy has.

    This is for objects of which the index cannot say what they should have. A failure to read
    the replica is added to `failures`.
    """
    number = 0
    try:
        number = max(witness.numbers(), default=0)
        if number >= max(known.newest, 1) and witness.bag(number).version.number == number:
            return Known(known.address, number)
    except ArchivedError:
        return Known(known.address, number)
    except (FileNotFoundError, ValueError):
        pass  # damage there, which is for the replica's own audit to report
    except READ_FAILURES as error:
        message = f"could not be compared with {witness.place}: {cause_of(error)}"
        failures.add(findings.UNREADABLE, None, None, message)
    return known


def _learn_from(replica: Place, index: Index) -> Iterator[Report]:
    """Once for each index, list a replica, so that objects lost before it was made are missed."""
    fact = f"listed {replica.name}"
    if index.fact(fact) is None:
        try:
            for address in replica.addresses():
                index.enter(STORE, address)
        except StorageError as error:
            yield Report("", replica.name, mishaps=[str(error)], is_recalled=True)
        else:
            index.set_fact(fact, "yes")


def _named(
    place: Place, key: str, witnesses: Sequence[Place], index: Index, ids: Sequence[str]
) -> Iterator[tuple[Known, int]]:
    """Return what is known of each named object, with its size. Raise if one is unknown."""
    due = []
    for object_id in dict.fromkeys(ids):
        address = address_of(object_id)
        row = index.row(key, address)
        copies = [holder.copy(address) for holder in (place, *witnesses)]
        if not row and not any(
            holder.numbers() or holder.is_purged() or holder.top_number() for holder in copies
        ):
            raise NotFoundError(f"There is no object {object_id} in {place.name}. Check the id.")
        due.append((row.known, row.size) if row else (Known(address), 0))
    return iter(due)


def _due(
    place: Place, key: str, index: Index, schedule: Schedule, before: float, unreadable: list[str]
) -> Iterator[tuple[Known, int]]:
    """Yield what is known of each object that is due, with its size, longest unchecked first."""
    if schedule.has_budget and not schedule.failed_only:
        _enter_new_objects(place, key, index, schedule.max_seconds, unreadable)
    for row in index.oldest_first(key, before, failed_only=schedule.failed_only):
        yield row.known, row.size
    # With no budget all get their turn, and by now the folders are in the cache.
    if not schedule.has_budget and not schedule.failed_only:
        for address in place.addresses(unreadable):
            if not index.row(key, address):
                yield Known(address), 0


def _enter_new_objects(
    place: Place, key: str, index: Index, max_seconds: float | None, unreadable: list[str]
) -> None:
    """List the place, and add the objects that the index lacks.

    Listing a large store could take the whole budget, so it gets a share and resumes later.
    """
    share = math.inf if max_seconds is None else max(max_seconds / 4, _LEAST_LISTING_SECONDS)
    deadline, fact = time.time() + share, f"listed {key} up to"
    since, reached = index.fact(fact) or "", ""
    for address in place.addresses(unreadable, since):
        index.enter(key, address)
        if address > since and time.time() > deadline:
            reached = address
            break
    index.set_fact(fact, reached)


class _Budget:
    """An audit's limit of time and bytes.

    Always allows one object, so that one larger than the budget cannot block the queue.
    """

    def __init__(self, place: Place, schedule: Schedule, started: float) -> None:
        self._place, self._bytes = place, schedule.max_bytes
        self._deadline = (
            math.inf if schedule.max_seconds is None else started + schedule.max_seconds
        )
        self._is_spent = False

    def allow(self, due: Iterator[tuple[Known, int]]) -> Iterator[Known]:
        """Yield the objects that are due, until the budget is spent."""
        while not self._is_spent and (next_due := next(due, None)):
            known, size = next_due
            yield known
            if self._bytes is not None:
                self._bytes -= size or survey(self._place.copy(known.address)).size
                self._is_spent = self._bytes <= 0
            self._is_spent |= time.time() >= self._deadline
