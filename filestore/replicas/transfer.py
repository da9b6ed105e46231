"""Giving one copy of an object the versions that another has."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.digests import sha256_of
from filestore.errors import DamageError, FilestoreError, cause_of, storage_error, storage_errors
from filestore.fixity import findings
from filestore.fixity.check import belongs, survey
from filestore.fixity.findings import Report
from filestore.inventory import records
from filestore.replicas.contract import READ_FAILURES, Copy, Place, Supply
from filestore.store.objects import TOMBSTONE

_ENDS_THE_RUN = ("disk-full", "no-store", "configuration")


@dataclass
class Transferred:
    """`report` describes the source. The target has the same history up to version `arrived`."""

    report: Report
    versions: int = 0
    sent: int = 0
    arrived: int = 0
    #: Whether `report` is instead that of a fixity check of the target.
    was_checked: bool = False


@contextmanager
def costing_one_object(report: Report) -> Iterator[None]:
    """A failure becomes a finding, unless every other object would meet it too."""
    try:
        yield
    except READ_FAILURES as caught:
        error = storage_error(caught, "copy it") if isinstance(caught, OSError) else caught
        if isinstance(error, FilestoreError) and error.code in _ENDS_THE_RUN:
            raise error from None
        report.add(findings.code_for(error, findings.NOT_SENT), None, None, cause_of(error))


def move(source: Copy, target: Copy, result: Transferred) -> None:
    before = len(target.numbers())
    result.sent = transfer(source, target, result.report)
    after = set(target.numbers())
    result.versions = len(after) - before
    if all(each.code != findings.DIVERGED for each in result.report.findings):
        result.arrived = next(number for number in count() if number + 1 not in after)
    if result.versions:
        result.report.size = survey(source).size


def transfer(source: Copy, target: Copy, report: Report) -> int:
    """Send what `target` lacks, and never damage. Returns the payload bytes sent.

    `report` gets the newest version that the source has, and a finding for each one not sent.
    """
    theirs = target.numbers()  # first, so that it cannot seem to be ahead of a busy source
    ours = source.numbers()
    if not ours:
        report.add(findings.MISSING_OBJECT, None, None, f"has no versions in {source.place}")
        return 0
    report.newest = ours[-1]
    for number in sorted(set(range(1, ours[-1])) - {*ours, *theirs}):
        report.add(findings.MISSING_VERSION, number, None, f"is missing from {source.place}")
    for number in sorted(set(ours) & set(theirs))[-1:]:
        if not target.has_tag_manifest(number, source.read(number, tags.TAG_MANIFEST)):
            message = f"differs between {source.place} and {target.place}; audit both"
            report.add(findings.DIVERGED, number, tags.TAG_MANIFEST, message)
            return 0
    bags: list[Bag] = []
    for number in sorted({*ours} - {*theirs}):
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
    sent = 0
    if bags:
        delivery = target.install(bags, Supply([source]))
        sent = delivery.sent
        for number, reason in delivery.refused.items():
            report.add(findings.NOT_SENT, number, None, f"was not sent: {reason}")
    else:
        target.settle()
    try:
        newest = bags[-1] if bags and bags[-1].version.number == ours[-1] else source.bag(ours[-1])
        report.id, report.seal = newest.version.id, newest.seal
    except READ_FAILURES as error:
        if not report.findings:
            report.could_not_read(ours[-1], tags.RECORD, error)
    for name in copy_notes(source, target) if target.numbers() else ():
        report.add(findings.NOT_SENT, None, name, "was not sent: it is damaged")
    return sent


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
        ours = source.file_sizes(records.FOLDER)
        theirs = target.file_sizes(records.FOLDER) if ours else {}
        for name, size in ours.items():
            if size > theirs.get(name, 0):
                path = f"{records.FOLDER}/{name}"
                data = source.read_file(path)
                if name in theirs and not data.startswith(earlier := target.read_file(path)):
                    # One of the two is damaged, and nothing says which.
                    target.write_file(f"{path}.{sha256_of(earlier)[:8]}", earlier)
                target.write_file(path, data)
