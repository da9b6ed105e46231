"""Commands for fixity, replicas, repair and deletion."""

import csv
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict

import click

from filestore.cli.frame import Console, authorship, command, parallelism
from filestore.errors import ConfigurationError, FilestoreError, NotFoundError
from filestore.parallel import Workers, cores
from filestore.preservation import audit as auditing
from filestore.preservation import findings
from filestore.preservation import replicate as replication
from filestore.preservation.copies import Place
from filestore.preservation.dedupe import dedupe as share
from filestore.preservation.directory import DirectoryPlace
from filestore.preservation.events import events_of
from filestore.preservation.findings import Report
from filestore.preservation.index import STORE, Index, index_path, open_index, read_index
from filestore.preservation.places import replica_at, require_replica_of
from filestore.preservation.purge import purge as destroy
from filestore.store import staging
from filestore.store.lookup import find, locate
from filestore.text import byte_size, cell, parse_duration, parse_size, quantity

_COLUMNS = ("id", "outcome", "code", "version", "path", "message")


def _index(console: Console) -> AbstractContextManager[Index]:
    return open_index(index_path(console.settings, console.root), console.root.identify())


def _workers(count: int | None, scheduler: str | None, places: Sequence[Place]) -> Workers:
    # Small objects mostly wait for the disk, so a core can serve several workers.
    # Buckets wait on the network, and their libraries do not survive a fork.
    is_local = all(isinstance(place, DirectoryPlace) for place in places)
    return Workers(count or (3 * cores() if is_local else 8), is_local, scheduler, groups=True)


def _say_findings(console: Console, report: Report, as_csv: bool = False) -> None:
    marked = [(findings.REPAIRED, each) for each in report.repaired]
    marked += [(report.outcome, each) for each in report.findings]
    for outcome, finding in marked:
        record = {"id": report.id, "outcome": outcome} | asdict(finding)
        if as_csv:
            csv.writer(sys.stdout).writerow([cell(record[name]) for name in _COLUMNS])
        else:
            folder = f"versions/{finding.version}/" if finding.version else ""
            where = (folder + (finding.path or "")).rstrip("/")
            console.say(
                record,
                report.id,
                outcome,
                finding.code,
                f"{where or 'The object'} {finding.message}",
            )


def _reachable_replicas(
    console: Console, store_id: str, names: Sequence[str]
) -> tuple[list[Place], bool]:
    """A replica that is down must not stop the store from being checked, but it is a failure."""
    places, all_there = [], True
    for name in names:
        place = replica_at(name, console.root)
        try:
            require_replica_of(place, store_id)
            places.append(place)
        except FilestoreError as error:
            console.warn(f"Going on without a replica: {error}")
            with _index(console) as index:
                all_there &= error.code == "no-store" and not index.holds(place.name)
    return places, all_there


@command("audit")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--repair", is_flag=True, help="Mend damage from other versions and replicas.")
@click.option("--replica", metavar="DEST", help="Check this replica, not the store.")
@click.option("--failed", is_flag=True, help="Only objects whose last check failed.")
@click.option(
    "--max-age", metavar="AGE", help="Only objects not checked for this long, such as 90d."
)
@click.option("--max-time", metavar="TIME", help="Start no object after this long, such as 6h.")
@click.option("--max-bytes", metavar="SIZE", help="Start no object after this much, such as 2TB.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the findings as CSV.")
@parallelism
def audit(
    console: Console,
    ids: tuple[str, ...],
    repair: bool,
    replica: str | None,
    failed: bool,
    max_age: str | None,
    max_time: str | None,
    max_bytes: str | None,
    as_csv: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Check every version against its digests, longest unchecked first."""
    schedule = auditing.Schedule(
        ids,
        failed,
        parse_duration(max_age or "0"),
        parse_duration(max_time) if max_time else None,
        parse_size(max_bytes) if max_bytes else None,
    )
    store, store_id = DirectoryPlace(console.root), console.root.identify()
    others, all_there = _reachable_replicas(console, store_id, console.settings.replicas)
    place: Place = store
    if replica:
        place = replica_at(replica, console.root)
        require_replica_of(place, store_id)
        others = [store, *(other for other in others if other.name != place.name)]
    key = place.name if replica else STORE
    with suppress(OSError):
        staging.sweep(console.root)
    if as_csv:
        csv.writer(sys.stdout).writerow(_COLUMNS)
    outcomes: Counter[str] = Counter()
    size, started = 0, time.time()
    with _index(console) as index, console.progress("Auditing", len(ids) or None) as advance:
        crew = _workers(1 if len(ids) == 1 else workers, scheduler, [place, *others])
        for report in auditing.audit(place, key, others, index, schedule, crew, repair):
            _say_findings(console, report, as_csv)
            outcomes[report.outcome] += 1
            size += report.size
            advance()
        is_partial = schedule.has_budget and not (ids or failed)
        waiting = index.count_before(key, started - schedule.max_age) if is_partial else 0
    kinds = (findings.OK, findings.REPAIRED, findings.DAMAGED, findings.UNCHECKED, findings.PURGED)
    counts = {kind: outcomes[kind] for kind in kinds}
    parts = ", ".join(
        f"{count:,} {kind}" for kind, count in counts.items() if count or kind == findings.OK
    )
    summary = f"Checked {quantity(outcomes.total(), 'object')} ({byte_size(size)}): {parts}."
    summary += f" {waiting:,} more are due, beyond the budget." if waiting else ""
    if as_csv:
        console.warn(summary)
    else:
        console.say(
            {"summary": {"objects": outcomes.total(), "bytes": size, **counts, "due": waiting}},
            summary,
        )
    return all_there and not outcomes[findings.DAMAGED] and not outcomes[findings.UNCHECKED]


def _say_transfers(
    console: Console, verb: str, place: str, results: Iterable[replication.Transferred]
) -> bool:
    totals = dict.fromkeys(("objects", "versions", "bytes", "purged", "failed"), 0)
    with console.progress(place) as advance:
        for result in results:
            _say_findings(console, result.report)
            totals["objects"] += 1
            totals["versions"] += result.versions
            totals["bytes"] += result.sent
            totals["purged"] += result.report.purged
            totals["failed"] += bool(result.report.findings)
            advance()
    console.say(
        {"summary": {"replica": place, **totals}},
        f"{place}: {verb} {quantity(totals['versions'], 'version')} ({byte_size(totals['bytes'])});"
        f" {quantity(totals['objects'], 'object')} seen, {totals['purged']:,} purged,"
        f" {totals['failed']:,} failed.",
    )
    return not totals["failed"]


@command("replicate")
@click.argument("destination", metavar="[DEST]", required=False)
@click.option("--purge", is_flag=True, help="Destroy there what was purged here.")
@click.option("--new", is_flag=True, help="Start afresh where a replica has been lost.")
@parallelism
def replicate(
    console: Console,
    destination: str | None,
    purge: bool,
    new: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Send new versions to a replica; by default, to each one in the settings."""
    names = [destination] if destination else console.settings.replicas
    if not names:
        raise ConfigurationError(
            "There is no replica. Name one, or set REPOSITORY_FILESTORE_REPLICAS."
        )
    store, succeeded = DirectoryPlace(console.root), True
    with _index(console) as index:
        for replica in [replica_at(name, console.root) for name in names]:
            if new:
                index.forget_place(replica.name)
            results = replication.replicate(
                store, replica, index, _workers(workers, scheduler, [replica]), purge
            )
            try:
                succeeded &= _say_transfers(console, "sent", replica.name, results)
            except FilestoreError as error:
                if len(names) == 1:
                    raise
                console.warn(f"Error: {error}")
                succeeded = False
    return succeeded


@command("restore")
@click.argument("source")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--purged", is_flag=True, help="Bring back the named objects though they were purged."
)
@parallelism
def restore(
    console: Console,
    source: str,
    ids: tuple[str, ...],
    purged: bool,
    workers: int | None,
    scheduler: str | None,
) -> bool:
    """Bring objects, or a whole store, back from a replica."""
    if purged and not ids:
        raise click.UsageError("--purged needs the ids of the objects to bring back.")
    replica = replica_at(source, console.root)
    crew = _workers(workers, scheduler, [replica])
    results = replication.restore(replica, DirectoryPlace(console.root), ids, crew, purged)
    succeeded = _say_transfers(console, "restored", replica.name, results)
    for object_id in ids:
        if locate(console.root, object_id).is_purged():
            console.warn(f"{object_id} was purged, and stays so. Pass --purged to bring it back.")
            succeeded = False
    return succeeded


@command("purge")
@click.argument("object_id", metavar="ID")
@click.option("--replicas", is_flag=True, help="Destroy it in the replicas of the settings too.")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
@authorship
def purge(
    console: Console,
    object_id: str,
    replicas: bool,
    yes: bool,
    message: str | None,
    author: str | None,
) -> None:
    """Destroy every version of an object, for ever, and leave a tombstone."""
    store_id, stored = console.root.identify(), locate(console.root, object_id)
    with read_index(index_path(console.settings, console.root)) as index:
        if not os.path.isdir(stored.directory) and not index.row(STORE, stored.address):
            raise NotFoundError(
                f"There is no object {object_id} in {console.root.path}. Check the id."
            )
    if replicas and not console.settings.replicas:
        raise ConfigurationError("--replicas needs REPOSITORY_FILESTORE_REPLICAS. Set it.")
    places = [replica_at(name, console.root) for name in console.settings.replicas if replicas]
    for place in places:
        require_replica_of(place, store_id)
    where = f"here and in {quantity(len(places), 'replica')}" if places else "here"
    if not yes:
        question = f"Destroy {quantity(len(stored.numbers()), 'version')} of {object_id!r} {where}?"
        click.confirm(f"{question} This cannot be undone.", abort=True, err=True)
    destroy(DirectoryPlace(console.root), places, object_id, author, message)
    with _index(console) as index:
        for key in (STORE, *(place.name for place in places)):
            index.saw(key, Report(stored.address, object_id, purged=True))
    console.say({"id": object_id, "purged": True}, f"{object_id} was purged {where}.")


@command("reindex")
def reindex(console: Console) -> None:
    """Rebuild the index from the disk."""
    try:
        with _index(console) as index:
            index.check_integrity()
    except ConfigurationError as error:
        if error.code != "index-damaged":
            raise
        os.unlink(index_path(console.settings, console.root))
    count = 0
    with _index(console) as index, console.progress("Indexing") as advance:
        for _ in auditing.reindex(DirectoryPlace(console.root), index):
            count += 1
            advance()
    console.say({"summary": {"objects": count}}, f"Indexed {quantity(count, 'object')}.")


@command("dedupe")
@click.option("--dry-run", is_flag=True, help="Only say what would be freed.")
def dedupe(console: Console, dry_run: bool) -> bool:
    """Keep content that several objects hold only once."""
    freed, succeeded = 0, True
    with console.progress("Comparing") as advance:
        for report in share(console.root, dry_run):
            _say_findings(console, report)
            freed += report.size
            succeeded &= not report.findings
            advance()
    console.say(
        {"summary": {"bytes": freed}}, f"{'Would free' if dry_run else 'Freed'} {byte_size(freed)}."
    )
    return succeeded


@command("events")
@click.argument("object_id", metavar="ID")
@click.option("--premis", is_flag=True, help="Print PREMIS 3 XML.")
def events(console: Console, object_id: str, premis: bool) -> None:
    """List an object's ingests, migrations, checks, repairs and deletions."""
    stored = locate(console.root, object_id)
    files = () if stored.is_purged() else find(console.root, object_id)[1].files
    with read_index(index_path(console.settings, console.root)) as index:
        happened = events_of(stored, index.row(STORE, stored.address))
    if premis:
        from filestore.preservation.premis import premis_xml

        sys.stdout.buffer.write(premis_xml(object_id, files, happened))
        return
    for event in happened:
        console.say(asdict(event), event.time, event.type, event.outcome, event.detail)
