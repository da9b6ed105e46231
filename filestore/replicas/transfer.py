"""Giving one copy of an object the versions that another has."""

import json
from contextlib import suppress

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.errors import DamageError
from filestore.fixity import findings
from filestore.fixity.check import belongs
from filestore.fixity.findings import Report
from filestore.replicas.contract import READ_FAILURES, Copy, Supply
from filestore.store.objects import TOMBSTONE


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
        if source.read(number, tags.TAG_MANIFEST) != target.read(number, tags.TAG_MANIFEST):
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
            report.add(findings.NOT_SENT, number, None, f"was not sent: {error}")
    sent = 0
    if bags:
        delivery = target.install(bags, Supply([source]))
        sent = delivery.sent
        for number, reason in delivery.refused.items():
            report.add(findings.NOT_SENT, number, None, f"was not sent: {reason}")
    else:
        target.settle()
    with suppress(*READ_FAILURES):
        newest = bags[-1] if bags and bags[-1].version.number == ours[-1] else source.bag(ours[-1])
        report.id, report.seal = newest.version.id, newest.seal
    if target.numbers():
        copy_notes(source, target)
    return sent


def copy_notes(source: Copy, target: Copy) -> None:
    """Copy the events that `target` lacks."""
    for name in sorted({*source.note_names()} - {*target.note_names(), TOMBSTONE}):
        with suppress(ValueError):
            data = source.read_note(name)
            json.loads(data)
            target.write_note(name, data)
