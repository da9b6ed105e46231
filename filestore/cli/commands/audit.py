"""`filestore audit`: check fixity in the store or its replicas, and repair damage."""

import csv
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import click

from filestore.cli.console import Console, command, parallelism
from filestore.cli.findings import COLUMNS, bytes_remain_in, say_findings, workers_for
from filestore.errors import FilestoreError
from filestore.fixity import audit as auditing
from filestore.index import findings
from filestore.index.database import STORE, Index
from filestore.inventory import last_runs
from filestore.replicas import registry
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.replicas.reaching import reach
from filestore.store import staging
from filestore.text import byte_size, parse_duration, parse_size, quantity

_FAILURES = (findings.DAMAGED, findings.UNCHECKED, findings.ARCHIVED)
_OUTCOMES = (findings.OK, findings.REPAIRED, *_FAILURES, findings.PURGED)


@command("audit", notify=True)
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--repair", is_flag=True, help="Repair damage from other versions and replicas.")
@click.option("--replica", metavar="DEST", help="Check this replica, not the store.")
@click.option("--all-copies", is_flag=True, help="Check the store, and then each of its replicas.")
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
    *,
    ids: tuple[str, ...],
    repair: bool,
    replica: str | None,
    all_copies: bool,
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
    if replica and all_copies:
        raise click.UsageError("Give --replica or --all-copies, not both.")
    store, store_id = DirectoryPlace(console.root), console.root.identify()
    with suppress(OSError):
        staging.sweep(console.root)
    if as_csv:
        csv.writer(sys.stdout).writerow(COLUMNS)
    with console.index() as index:
        known = registry.known(console.root, index)
        replicas, missed = _reach(console, console.settings.replicas)
        met = {place.name for place in replicas} | missed.keys()
        further = [name for name in known if name not in met and (repair or all_copies)]
        spares, lost = _reach(console, further)
        # One that is down must not stop the store from being checked, but it is a failure.
        succeeded = all(code == "no-store" and name not in known for name, code in missed.items())
        run = _Run(console, index, schedule, repair, as_csv, workers, scheduler)
        if replica:
            place = replica_at(replica, console.root)
            require_replica_of(place, store_id)
            succeeded &= run.audit(place, place.name, [store, *replicas], spares)
        else:
            succeeded &= run.audit(store, STORE, replicas, spares)
            if not (ids or failed):
                for name in console.root.strays():
                    console.warn(
                        f"Note: {name} in the store's root is no object, so it is neither checked"
                        " nor replicated. Deposit it, or move it away."
                    )
        further_places = [*replicas, *spares] if all_copies else []
        for place in further_places:
            try:
                succeeded &= run.audit(place, place.name, [store, *replicas], spares)
            except FilestoreError as error:
                console.warn(f"Error: {error}")
                succeeded = False
    succeeded &= not (all_copies and (missed or lost))
    if succeeded and run.has_repaired:
        console.notify()
    return succeeded


def _reach(console: Console, names: Sequence[str]) -> tuple[list[Place], dict[str, str]]:
    """Return the replicas that answer, and the error's code for each that does not."""
    places, missed = reach(console.root, names)
    for name, error in missed.items():
        console.warn(f"Going on without the replica {name}: {error}")
    return places, {name: error.code for name, error in missed.items()}


@dataclass
class _Run:
    """One run of the command: its options, and whether it has repaired anything."""

    console: Console
    index: Index
    schedule: auditing.Schedule
    repair: bool
    as_csv: bool
    workers: int | None
    scheduler: str | None
    has_repaired: bool = False

    def audit(self, place: Place, key: str, others: list[Place], spares: list[Place]) -> bool:
        """Audit one place. Unless only some objects were asked for, `doctor` learns the outcome."""
        check = partial(self._audit, place, key, others, spares)
        if self.schedule.ids or self.schedule.failed_only:
            return check()
        return last_runs.recorded(self.index, last_runs.AUDIT, key, check)

    def _audit(self, place: Place, key: str, others: list[Place], spares: list[Place]) -> bool:
        """Audit one place, print its findings and summary, and return whether all was well."""
        console, schedule = self.console, self.schedule
        others = [other for other in others if other.name != place.name]
        spares = [spare for spare in spares if spare.name != place.name]
        count = 1 if len(schedule.ids) == 1 else self.workers
        # On a local disk an audit is bound by the processor, and more workers only slow it.
        pool = workers_for(count, self.scheduler, [place, *others, *spares], per_core=2)
        due_before = time.time() - schedule.max_age
        total = 0 if schedule.failed_only else self.index.count_before(key, due_before)
        tally: Counter[str] = Counter()
        with (
            console.progress("Auditing", len(schedule.ids) or total or None) as advance,
            registry.writing_to(console.root, place.name),
        ):
            reports = auditing.audit(
                place, key, others, self.index, schedule, pool, repairing=self.repair, donors=spares
            )
            for report in reports:
                say_findings(console, report, as_csv=self.as_csv)
                tally["mishaps"] += len(report.mishaps)
                tally["bytes-remain"] += report.bytes_remain
                if report.is_recalled:
                    tally["recalled"] += bool(report.findings)
                else:
                    tally.update({report.outcome: 1, "objects": 1, "bytes": report.size})
                    advance()
        if schedule.has_budget and not (schedule.ids or schedule.failed_only):
            tally["due"] = self.index.count_before(key, due_before)
        self._say_summary(key, tally)
        self.has_repaired |= bool(tally[findings.REPAIRED])
        return not any(tally[kind] for kind in (*_FAILURES, "recalled", "mishaps"))

    def _say_summary(self, key: str, tally: Counter[str]) -> None:
        outcomes = (each for each in _OUTCOMES if tally[each] or each == findings.OK)
        text = (
            f"Checked {quantity(tally['objects'], 'object')} ({byte_size(tally['bytes'])})"
            f"{key and f' in {key}'}: {', '.join(f'{tally[each]:,} {each}' for each in outcomes)}."
        )
        text += bytes_remain_in(key, tally["bytes-remain"])
        if tally["recalled"]:
            text += f" {tally['recalled']:,} more failed an earlier check, and were not reached."
        if tally["due"]:
            text += f" {tally['due']:,} more are due, beyond the budget."
        if self.as_csv:
            self.console.warn(text)
        else:
            counts = {
                each: tally[each]
                for each in ("objects", "bytes", *_OUTCOMES, "due", "bytes-remain")
            }
            further = {"failed-earlier": tally["recalled"], "replica": key or None}
            self.console.say({"summary": counts | further}, text)
