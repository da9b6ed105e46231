"""Keeping each damaged object's mark in step with its last check."""

import os
from collections.abc import Iterator
from dataclasses import asdict

from filestore import times
from filestore.bag.record import json_bytes
from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.index import findings
from filestore.index.findings import Finding, Report
from filestore.store import damage_marks
from filestore.store.damage_marks import Mark
from filestore.store.root import Root
from filestore.store.staging import staging_in

_MOST_FINDINGS = 100
_OF_ONE_FILE = {findings.CHECKSUM_MISMATCH, findings.SIZE_MISMATCH, findings.MISSING_FILE}


def keep(root: Root, report: Report) -> None:
    """Mark the object if it is damaged. Only a check that could read all of it clears a mark."""
    path = damage_marks.path_of(root.path, report.address)
    with storage_errors(f"record the state of {report.id}"):
        if report.outcome == findings.DAMAGED:
            mark = _mark_for(report, damage_marks.read(root.path, report.address))
            with staging_in(root) as staging:
                root.make_directories(os.path.dirname(path))
                staging.publish_file(path, json_bytes(asdict(mark)) + b"\n")
                disk.sync([root.private])
        elif not report.findings and disk.exists(path):
            disk.remove(path)
            disk.sync([os.path.dirname(path)])


def _mark_for(report: Report, earlier: Mark | None) -> Mark:
    """Return the mark for a report. If some was unreadable, earlier bad files stay marked."""
    is_partial = any(reported.code == findings.UNREADABLE for reported in report.findings)
    files = earlier.files if earlier and is_partial else {}
    for finding in report.findings:
        if finding.version and finding.code == findings.BROKEN_CHAIN:
            files.setdefault(str(finding.version), []).append("*")
        elif finding.version and finding.path and finding.code in _OF_ONE_FILE:
            files.setdefault(str(finding.version), []).append(finding.path)
    files = {number: sorted(set(paths)) for number, paths in files.items()}
    listed = [asdict(reported) for reported in report.findings[:_MOST_FINDINGS]]
    return Mark(report.id, times.now(), report.newest, files, listed)


def report_on(root: Root, address: str) -> Report | None:
    """Return the report that an object's mark holds, or None. It needs no index or payload."""
    mark = damage_marks.read(root.path, address)
    if not mark:
        return None
    recorded = [Finding(**fields) for fields in mark.findings]
    unknown = Finding(findings.UNREADABLE, None, None, "has a mark that cannot be read")
    return Report(address, mark.id, mark.newest, findings=recorded or [unknown])


def reports(root: Root) -> Iterator[Report]:
    """Return a report for every marked object, lazily."""
    root.refresh()
    return filter(None, (report_on(root, address) for address in damage_marks.addresses(root.path)))
