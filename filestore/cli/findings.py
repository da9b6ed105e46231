"""What the commands that check or copy many objects share."""

import csv
import shlex
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict

from filestore.cli.console import Console
from filestore.index import findings
from filestore.index.findings import Report
from filestore.parallel import Workers, cores
from filestore.replicas.contract import Place
from filestore.replicas.transfer import Transferred
from filestore.text import byte_size, cell, printable, quantity, visible

COLUMNS = ("id", "outcome", "code", "version", "path", "message")


def workers_for(
    count: int | None, scheduler: str | None, places: Sequence[Place], *, per_core: int = 3
) -> Workers:
    """Return a pool that suits these places: processes for directories, threads for buckets."""
    # Small objects mostly wait for the disk, so a core can serve several workers.
    # Buckets wait on the network, and their libraries do not survive a fork.
    is_local = all(place.is_local for place in places)
    return Workers(
        count or (per_core * cores() if is_local else 8), is_local, scheduler, groups=True
    )


def say_findings(console: Console, report: Report, *, as_csv: bool = False) -> None:
    """Print each finding and repair in one object's report."""
    marked = [(findings.REPAIRED, item) for item in report.repaired]
    marked += [(report.outcome, item) for item in report.findings]
    for outcome, finding in marked:
        record = {"id": report.id, "outcome": outcome} | asdict(finding)
        folder = f"versions/{finding.version}/" if finding.version else ""
        text = f"{(folder + (finding.path or '')).rstrip('/') or 'The object'} {finding.message}"
        if report.is_recalled:
            console.warn(f"{report.id} failed an earlier check ({finding.code}): {text}")
        elif as_csv:
            csv.writer(sys.stdout).writerow([cell(record[name]) for name in COLUMNS])
            console.keep(visible(printable(f"{report.id} {outcome} {finding.code}: {text}")))
        else:
            console.say(record, report.id, outcome, finding.code, text)
    for mishap in report.mishaps:
        console.warn(f"{report.id}: {mishap}")


def say_transfer(console: Console, place: str, result: Transferred) -> None:
    """Print what went wrong in copying one object, and whether the replica had lost it."""
    report = result.report
    if result.was_lost:
        sequel = "what it lacked was sent again" if result.versions else "it is not back"
        console.warn(f"{report.id}: {place} had this object and lost all or part of it; {sequel}.")
    say_findings(console, report)


def bytes_remain_in(place: str, count: int) -> str:
    """Return a sentence for a summary if the bytes of purged objects are still in a replica."""
    command = shlex.join(["filestore", "replicate", place, "--purge"])
    text = f" The bytes of {quantity(count, 'purged object')} are still there, until `{command}`."
    return text if count else ""


def say_transfers(
    console: Console, verb: str, place: str, results: Iterable[Transferred], total: int = 0
) -> bool:
    """Print each transfer's findings and then a summary. Return whether none failed."""
    totals = dict.fromkeys(
        ("objects", "versions", "bytes", "purged", "failed", "lost", "bytes-remain"), 0
    )
    with console.progress(place, total or None) as advance:
        for result in results:
            say_transfer(console, place, result)
            totals["lost"] += result.was_lost
            totals["bytes-remain"] += result.report.bytes_remain
            totals["objects"] += 1
            totals["versions"] += result.versions
            totals["bytes"] += result.sent
            totals["purged"] += result.report.purged
            totals["failed"] += bool(result.report.findings or result.report.mishaps)
            advance()
    further = bytes_remain_in(place, totals["bytes-remain"])
    if totals["lost"]:
        further += f" It had lost {quantity(totals['lost'], 'object')}: find out why, and audit it."
    console.say(
        {"summary": {"replica": place, **totals}},
        f"{place}: {verb} {quantity(totals['versions'], 'version')} ({byte_size(totals['bytes'])});"
        f" {quantity(totals['objects'], 'object')} seen, {totals['purged']:,} purged,"
        f" {totals['failed']:,} failed.{further}",
    )
    if totals["lost"] and not totals["failed"]:
        console.notify()  # as after a repair
    return not totals["failed"]
