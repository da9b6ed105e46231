"""Giving one copy of an object the versions that another has."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import count

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.codes import ends_a_run
from filestore.errors import DamageError, FilestoreError, cause_of, storage_error, storage_errors
from filestore.fs.digests import sha256_of
from filestore.index import findings, records
from filestore.index.findings import Report
from filestore.replicas.contract import READ_FAILURES, Copy, Place, RepairSources
from filestore.replicas.survey import belongs, survey
from filestore.store.objects import TOMBSTONE

# In bytes, of an object that shares its syncs, and of what any file costs beyond its size.
_SMALL, _FILE_WEIGHT = 2**21, 2**14


@dataclass
class Transferred:
    """The result of copying one object.

    `report` describes the source. The target has the same history up to version `arrived`.
    """

    report: Report
    versions: int = 0
    sent: int = 0
    arrived: int = 0
    #: Whether `report` is instead that of a fixity check of the target.
    was_checked: bool = False
    #: A check of the source, made because it could not give what was needed.
    source_check: Report | None = None
    #: How many versions the target had before, if that was seen.
    found: int | None = None
    #: Whether that is fewer than it was known to have.
    was_lost: bool = False


@contextmanager
def failure_as_finding(report: Report) -> Iterator[None]:
    """Turn a failure into a finding in `report`, unless every object would meet it too."""
    try:
        yield
    except READ_FAILURES as caught:
        error = storage_error(caught, "copy it") if isinstance(caught, OSError) else caught
        if isinstance(error, FilestoreError) and ends_a_run(error.code):
            raise error from None
        report.add(findings.code_for(error, findings.NOT_SENT), None, None, cause_of(error))


def copy_object(source: Copy, target: Copy, result: Transferred) -> None:
    """Copy the versions that `target` lacks, and fill in `result`."""
    before = result.found = len(target.numbers())
    result.sent = transfer(source, target, result.report)
    after = set(target.numbers())
    result.versions = len(after) - before
    if all(finding.code != findings.DIVERGED for finding in result.report.findings):
        result.arrived = next(number for number in count() if number + 1 not in after)
    if result.versions:
        result.report.size = survey(source).size


def transfer(source: Copy, target: Copy, report: Report) -> int:
    """Send what `target` lacks, and never damage. Returns the payload bytes sent.

    `report` gets the newest version that the source has, and a finding for each one not sent.
    """
    target_numbers = target.numbers()  # first, so that it cannot seem to be ahead of a busy source
    source_numbers = source.numbers()
    if not source_numbers:
        report.add(findings.MISSING_OBJECT, None, None, f"has no versions in {source.place}")
        return 0
    report.newest = source_numbers[-1]
    for number in sorted(set(range(1, source_numbers[-1])) - {*source_numbers, *target_numbers}):
        report.add(findings.MISSING_VERSION, number, None, f"is missing from {source.place}")
    for number in sorted(set(source_numbers) & set(target_numbers))[-1:]:
        if not target.has_tag_manifest(number, source.read(number, tags.TAG_MANIFEST)):
            message = (
                f"differs between {source.place} and {target.place}; audit both, and if neither"
                " is damaged, run `filestore-migrate recover`"
            )
            report.add(findings.DIVERGED, number, tags.TAG_MANIFEST, message)
            return 0
    bags: list[Bag] = []
    for number in sorted({*source_numbers} - {*target_numbers}):
        try:
            bag = source.bag(number)
            if not belongs(bag, source.address, number):
                raise DamageError("its record is of another version or object")
            if (
                bags
                and bags[-1].version.number == number - 1
                and bags[-1].seal != bag.version.previous
            ):
                bags.pop()
                message = "was not sent: the next version does not vouch for it"
                report.add(findings.NOT_SENT, number - 1, None, message)
            bags.append(bag)
        except READ_FAILURES as error:
            code = findings.code_for(error, findings.NOT_SENT)
            report.add(code, number, None, f"was not sent: {cause_of(error)}")
    bytes_sent = 0
    if bags:
        delivery = target.install(bags, RepairSources([source]))
        bytes_sent = delivery.sent
        for number, reason in delivery.refused.items():
            report.add(findings.NOT_SENT, number, None, f"was not sent: {reason}")
    else:
        target.finish_install()
    try:
        newest = (
            bags[-1]
            if bags and bags[-1].version.number == source_numbers[-1]
            else source.bag(source_numbers[-1])
        )
        report.id, report.seal = newest.version.id, newest.seal
    except READ_FAILURES as error:
        if not report.findings:
            report.could_not_read(source_numbers[-1], tags.RECORD, error)
    if target.numbers():
        for name in copy_notes(source, target):
            report.add(findings.NOT_SENT, None, name, "was not sent: it is damaged")
    return bytes_sent


def copy_new_objects(source: Place, target: Place, addresses: Sequence[str]) -> list[Transferred]:
    """Send the small, sound objects among these together, and leave the rest to `copy_object`."""
    results = {}

    def offers() -> Iterator[tuple[list[Bag], Copy]]:
        for address in addresses:
            copy = source.copy(address)
            if bags := _small_history(copy):
                sizes = {file.sha256: file.size for bag in bags for file in bag.version.files}
                newest = bags[-1].version
                report = Report(
                    address, newest.id, newest.number, bags[-1].seal, sum(sizes.values())
                )
                results[address] = Transferred(report, len(bags), arrived=len(bags), found=0)
                yield bags, copy

    try:
        bytes_sent = target.install_new_objects(offers())
    except READ_FAILURES as error:
        # Each is tried again alone, but a disk that lost a write must not go unreported.
        failed = Transferred(Report.on(addresses[0]))
        with failure_as_finding(failed.report):
            raise error
        return [failed]
    return [replace(results[address], sent=size) for address, size in bytes_sent.items()]


def _small_history(copy: Copy) -> list[Bag]:
    """Return every version of a small object with an unbroken chain and no events, else []."""
    bags: list[Bag] = []
    with suppress(*READ_FAILURES):
        numbers, weight = copy.numbers(), 0
        for number in range(1, len(numbers) + 1):
            bag = copy.bag(number)
            weight += sum(file.size + _FILE_WEIGHT for file in bag.version.files) + _FILE_WEIGHT
            is_chained = bag.version.previous == (bags[-1].seal if bags else None)
            if weight > _SMALL or not is_chained or not belongs(bag, copy.address, number):
                return []
            bags.append(bag)
        return [] if copy.note_names() else bags
    return []


def copy_notes(source: Copy, target: Copy) -> list[str]:
    """Copy the events that `target` lacks. Returns those that are too damaged to be copied."""
    damaged = []
    for name in sorted({*source.note_names()} - {*target.note_names(), TOMBSTONE}):
        data = source.read_note(name)
        try:
            json.loads(data)
        except ValueError:
            damaged.append(name)
        else:
            target.write_note(name, data)
    return damaged


def copy_records(source: Place, target: Place) -> None:
    """Copy each file of the fixity history that `target` lacks, or has less of."""
    with storage_errors(f"copy the fixity history to {target.name}"):
        source_sizes = source.file_sizes(records.FOLDER)
        target_sizes = target.file_sizes(records.FOLDER) if source_sizes else {}
        for name, size in source_sizes.items():
            if size > target_sizes.get(name, 0):
                path = f"{records.FOLDER}/{name}"
                data = source.read_file(path)
                if name in target_sizes and not data.startswith(earlier := target.read_file(path)):
                    # One of the two is damaged, and nothing says which.
                    target.write_file(f"{path}.{sha256_of(earlier)[:8]}", earlier)
                target.write_file(path, data)
