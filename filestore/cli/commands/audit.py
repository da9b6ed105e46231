import csv
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import COLUMNS, opened_index, say_findings, workers_for
from filestore.errors import FilestoreError
from filestore.fixity import audit as auditing
from filestore.fixity import findings
from filestore.inventory.index import STORE
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.store import staging
from filestore.text import byte_size, parse_duration, parse_size, quantity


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
            with opened_index(console) as index:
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
        csv.writer(sys.stdout).writerow(COLUMNS)
    outcomes: Counter[str] = Counter()
    size, started = 0, time.time()
    with opened_index(console) as index, console.progress("Auditing", len(ids) or None) as advance:
        crew = workers_for(1 if len(ids) == 1 else workers, scheduler, [place, *others])
        for report in auditing.audit(place, key, others, index, schedule, crew, repair):
            say_findings(console, report, as_csv)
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
