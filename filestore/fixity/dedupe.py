"""Sharing identical content between objects, as hard links."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing

from filestore.errors import cause_of
from filestore.fs import disk
from filestore.fs.digests import measure_on_disk
from filestore.index import findings
from filestore.index.findings import Report
from filestore.replicas.contract import READ_FAILURES
from filestore.store import top_level
from filestore.store.lookup import at
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in


def dedupe(root: Root, *, dry_run: bool = False) -> Iterator[Report]:
    """Link each content to its first copy, after reading both. Reports give the size freed."""
    root.identify()
    with closing(sqlite3.connect("")) as firsts:  # a temporary database, on disk
        firsts.execute("CREATE TABLE firsts (sha256 TEXT PRIMARY KEY, path BLOB) WITHOUT ROWID")
        for address in root.addresses():
            stored = at(root, address)
            report = Report(address, stored.id)
            try:
                if not stored.is_purged():
                    _share(root, stored, firsts, report, dry_run=dry_run)
            except READ_FAILURES as error:
                report.add(findings.UNREADABLE, None, None, f"was not shared: {cause_of(error)}")
            yield report


def _share(
    root: Root, stored: StoredObject, firsts: sqlite3.Connection, report: Report, *, dry_run: bool
) -> None:
    """Link one object's files to the first copies of their contents, or enter them as first."""
    holders: dict[str, list[str]] = {}
    for version in stored.history():
        for file in version.files:
            if file.size:
                holders.setdefault(file.sha256, []).append(stored.path_of(version, file))
    freed = 0
    links: list[tuple[str, list[str]]] = []
    for digest, paths in holders.items():
        row = firsts.execute("SELECT path FROM firsts WHERE sha256 = ?", (digest,)).fetchone()
        first = os.fsdecode(row[0]) if row else None
        if first and os.path.exists(first):
            others = {
                os.stat(path).st_ino: path for path in paths if not os.path.samefile(path, first)
            }
            if not others:
                continue
            damaged = [p for p in (first, *others.values()) if measure_on_disk(p).sha256 != digest]
            for path in damaged:
                message = "is damaged, so it was not shared; run `filestore audit --repair`"
                report.add(findings.CHECKSUM_MISMATCH, None, path, message)
            # ext4 allows 65,000 links to a file; leave room for versions to come.
            if not damaged and os.stat(first).st_nlink < 30_000:
                links.append((first, paths))
                freed += os.stat(first).st_size * len(others)
                continue
            if damaged and first not in damaged:
                continue
        firsts.execute(
            "INSERT OR REPLACE INTO firsts VALUES (?, ?)", (digest, os.fsencode(paths[0]))
        )
    if links and not dry_run:
        with staging_in(root) as staging, staging.changing(stored):
            _relink(staging, stored, links)
    report.size = freed


def _relink(staging: Staging, stored: StoredObject, links: list[tuple[str, list[str]]]) -> None:
    """Replace each path by a hard link to its first copy. The caller holds the lock."""
    stored.refuse_if_purged()
    newest = stored.newest_number()
    for first, paths in links:
        for path in paths:
            if not os.path.samefile(first, path):
                staged = staging.new_path()
                os.link(first, staged)
                staging.move(staged, path)
    disk.sync({os.path.dirname(path) for _, paths in links for path in paths})
    top_level.bring_forward(staging, stored, newest)
