"""The audit of a store or a replica: what to check next, and keeping the results."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from filestore.address import address_of
from filestore.errors import FilestoreError, NotFoundError
from filestore.fixity import findings
from filestore.fixity.check import check
from filestore.fixity.findings import Known, Report
from filestore.fixity.repair import repair
from filestore.inventory.index import STORE, Index
from filestore.parallel import Workers
from filestore.replicas.contract import READ_FAILURES, Copy, Place

_LEAST_LISTING_SECONDS = 1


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
        return self.max_seconds is not None or self.max_bytes is not None


def audit(
    place: Place,
    key: str,
    others: Sequence[Place],
    index: Index,
    schedule: Schedule,
    workers: Workers,
    repairing: bool = False,
) -> Iterator[Report]:
    """Check `place`, which the index calls `key`. `others` are its replicas, or its original."""
    started = time.time()
    witnesses = others if key == STORE else ()
    unreadable: list[str] = []
    if schedule.ids:
        due = _named(place, key, witnesses, index, schedule.ids)
    else:
        for witness in witnesses:
            _learn_from(witness, index)
        due = _due(place, key, index, schedule, started - schedule.max_age, unreadable)
    if schedule.has_budget:
        due = _within_budget(due, place, schedule, started)
        workers = replace(workers, groups=False)
    work = partial(audit_object, place, others if repairing else None, witnesses)
    for report in workers.map(work, (known for known, _ in due)):
        if report.findings:
            place.identify()  # a volume that goes away is an error, not a million lost objects
        index.checked(key, report)
        place.mark(report)
        yield report
    for folder in unreadable:
        report = Report(folder, folder)
        report.add(findings.UNREADABLE, None, None, "this folder of objects could not be listed")
        yield report


def audit_object(
    place: Place, donors: Sequence[Place] | None, witnesses: Sequence[Place], known: Known
) -> Report:
    """Check one object; repair it from `donors` unless that is None."""
    if not known.seal:
        for witness in witnesses:
            known = _with_witness(known, witness.copy(known.address))
    copy = place.copy(known.address)
    report = check(copy, known)
    if report.findings and donors is not None:
        return repair(place, donors, known, report)
    is_only_stale = [each.code for each in report.findings] == [findings.STALE_TOP_LEVEL]
    if is_only_stale:
        with suppress(FilestoreError):  # an auditor may have no right to write
            copy.finish_top()
            (finding,) = report.findings
            report.findings = [replace(finding, message=f"{finding.message}; that is done now")]
    return report


def _with_witness(known: Known, witness: Copy) -> Known:
    """Where the index cannot say what an object should have, a replica can."""
    with suppress(*READ_FAILURES):
        for number in witness.numbers()[-1:]:
            if number >= known.newest and witness.bag(number).version.number == number:
                return Known(known.address, number)
    return known


def _learn_from(replica: Place, index: Index) -> None:
    """Once for each index, list a replica, so that objects lost before it was made are missed."""
    fact = f"listed {replica.name}"
    if index.fact(fact) is None:
        for address in replica.addresses():
            index.enter(STORE, address)
        index.set_fact(fact, "yes")


def _named(
    place: Place, key: str, witnesses: Sequence[Place], index: Index, ids: Sequence[str]
) -> Iterator[tuple[Known, int]]:
    found = []
    for object_id in dict.fromkeys(ids):
        address = address_of(object_id)
        row = index.row(key, address)
        copies = [each.copy(address) for each in (place, *witnesses)]
        if not row and not any(
            each.numbers() or each.is_purged() or each.top_number() for each in copies
        ):
            raise NotFoundError(f"There is no object {object_id} in {place.name}. Check the id.")
        found.append((row.known, row.size) if row else (Known(address), 0))
    return iter(found)


def _due(
    place: Place, key: str, index: Index, schedule: Schedule, before: float, unreadable: list[str]
) -> Iterator[tuple[Known, int]]:
    if schedule.has_budget and not schedule.failed_only:
        _enter_new_objects(place, key, index, schedule.max_seconds, unreadable)
    for row in index.oldest_first(key, before, schedule.failed_only):
        yield row.known, row.size
    # With no budget all get their turn, and by now the folders are in the cache.
    if not schedule.has_budget and not schedule.failed_only:
        for address in place.addresses(unreadable):
            if not index.row(key, address):
                yield Known(address), 0


def _enter_new_objects(
    place: Place, key: str, index: Index, max_seconds: float | None, unreadable: list[str]
) -> None:
    """Listing a large store could take the whole budget, so it gets a share and resumes later."""
    share = math.inf if max_seconds is None else max(max_seconds / 4, _LEAST_LISTING_SECONDS)
    deadline, fact = time.time() + share, f"listed {key} up to"
    since, reached = index.fact(fact) or "", ""
    for address in place.addresses(unreadable, since):
        index.enter(key, address)
        if address > since and time.time() > deadline:
            reached = address
            break
    index.set_fact(fact, reached)


def _within_budget(
    due: Iterator[tuple[Known, int]], place: Place, schedule: Schedule, started: float
) -> Iterator[tuple[Known, int]]:
    """Always at least one object, so that one larger than the budget cannot block the queue."""
    spent = 0
    for known, size in due:
        yield known, size
        if schedule.max_bytes is not None:
            spent += size or survey(place.copy(known.address)).size
            if spent >= schedule.max_bytes:
                return
        if schedule.max_seconds is not None and time.time() - started >= schedule.max_seconds:
            return


def survey(copy: Copy) -> Report:
    """What an object's records say of it. No payload is read."""
    report = Report.on(copy.address)
    sizes: dict[str, int] = {}
    with suppress(*READ_FAILURES):
        report.purged = copy.is_purged()
        for number in () if report.purged else copy.numbers():
            report.newest, report.seal = number, None
            with suppress(*READ_FAILURES):
                bag = copy.bag(number)
                report.id, report.seal = bag.version.id, bag.seal
                sizes.update((file.sha256, file.size) for file in bag.version.files)
    report.size = sum(sizes.values())
    return report


def reindex(store: Place, index: Index) -> Iterator[Report]:
    """Enter every object from the disk. What only the index knew stays, to be missed."""
    for address in store.addresses():
        report = survey(store.copy(address))
        index.saw(STORE, report)
        yield report
