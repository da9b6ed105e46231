"""Leading a run, and printing its progress and its summary."""

import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

from filestore.cli.console import Console
from filestore.fedora.server import Fedora
from filestore.inventory.retirement import is_fedora_retired
from filestore.parallel import Workers
from filestore.reconcile.tenants import is_root
from filestore.replicas import registry
from filestore.replicas.kinds import replica_at
from filestore.store.root import Root
from filestore.text import byte_size, quantity
from migrate.cli.options import Selection
from migrate.job import Job
from migrate.results.forecast import Forecast
from migrate.results.ledger import Freed
from migrate.results.logs import open_logs
from migrate.results.outcomes import EMPTY, FAILED, PENDING, UNCHANGED, Outcome
from migrate.results.tables import temporary_table
from migrate.runner.attempts import Procedure
from migrate.runner.run import RUNNING, Run
from migrate.runner.targets import Preview, through_fedora
from migrate.runner.watchdog import watching
from migrate.steps import room

_WORKERS = 8
_CLOSE_IT = "Set REPOSITORY_FILESTORE_SECRET, here and for `filestore serve`, to close it."
_NOTES = {
    "broken-order": "With a broken list_source, kept as it is: {}.",
    "closed": "Closed to the public, since their rights may be out of date: {}.",
    "changed-in-both": "Changed on both sides, with both histories kept: {}.",
    "undescribed": "With files that are newer than the store's metadata: {}.",
    "bytes-remain": "With mementos whose bytes remain in Fedora, which cannot change them: {}.",
    "external": "Pointing to another server, and left alone: {}.",
    "unproved": "Unproved, since the source has no digest for some state: {}.",
    "container-snapshot": "With container snapshots that still hold bytes: {}.",
    "deleted-in-fedora": "Deleted in Fedora, and still served: {}. Use `run --withdraw-deleted`.",
    "exposed": "With permissions or embargoes, while our host serves files to anyone: {}. "
    + _CLOSE_IT,
}
# A repository may have these for every object, so only the log and the summary name them.
_QUIET = ("bytes-remain", "exposed")


def report_on_fedora(
    console: Console,
    words: Sequence[str],
    job: Job,
    procedure: Procedure,
    chosen: Selection,
    *,
    writes: bool,
    also: Callable[[Outcome], None] | None = None,
    preview: Preview | None = None,
    backup: str | None = None,
) -> bool:
    """Take the chosen objects of a live Fedora through a procedure."""
    workers = Workers(chosen.workers or _WORKERS, scheduler=chosen.scheduler)
    with leading(console, words, job.root, workers, writes=writes) as run, watching(job.fedora):
        if run.forecast:
            run.forecast.backup = backup
        outcomes = through_fedora(run, job, procedure, chosen.ids, preview)
        return report_run(
            console, run, outcomes, is_whole=chosen.ids is None, also=also, fedora=job.fedora
        )


@contextmanager
def leading(
    console: Console, command: Sequence[str], root: Root, workers: Workers, *, writes: bool
) -> Iterator[Run]:
    """Start a run: with logs and a lock if it `writes`, or else with a forecast."""
    run = Run(shlex.join(command), root, workers)
    with ExitStack() as stack:
        if writes:
            root.open_for_writing()
            run.logs = stack.enter_context(open_logs(console.settings, root, run.command))
            stack.enter_context(root.lock_shared(RUNNING))
            run.logs.say("started", run.command)
        else:
            run.forecast = Forecast(stack.enter_context(temporary_table()))
        stack.enter_context(run.finishing_on_signal(console.warn))
        yield run


def report_run(
    console: Console,
    run: Run,
    outcomes: Iterable[Outcome],
    *,
    is_whole: bool,
    also: Callable[[Outcome], None] | None = None,
    fedora: Fedora | None = None,
) -> bool:
    """Print what needs attention as it happens, then the summary. False if anything failed."""
    is_exposure_news = bool(run.logs)

    def counted() -> str:
        # Fedora lists permissions and embargoes beside the objects, and `run.total` has them all.
        return quantity(sum(run.counted.values()), "object")

    with console.progress(run.command, run.total, counted) as advance:
        for outcome in outcomes:
            _say(console, outcome)
            if also:
                also(outcome)
            if is_exposure_news and run.notes["exposed"]:
                is_exposure_news = False
                console.warn(f"Warning: restricted files are being served to anyone. {_CLOSE_IT}")
            advance()
    if run.logs:
        if has_seen_all := is_whole and not run.stopped:
            run.logs.settle_walk()
        run.logs.say("ended", _summary(run))
        run.save("stopped early" if run.stopped else "finished", has_seen_all=has_seen_all)
    has_room = _sum_up(console, run, fedora)
    if run.unsaved:
        console.warn(f"Error: `status` will not show this run. {run.unsaved}")
    if run.stopped:
        console.warn(f"Error: The run stopped early. {run.stopped} Run it again to go on.")
    return has_room and not (run.counts[FAILED] or run.stopped or run.unsaved)


def _sum_up(console: Console, run: Run, fedora: Fedora | None) -> bool:
    """Print the run's summary. Return False if a dry run found too little room."""
    free = room.free_space(run.root.path)
    record: dict[str, object] = {"objects": sum(run.counted.values()), **run.counted}
    record |= {"versions": run.versions, "bytes": run.size, "free_bytes": free}
    record |= {"notes": run.notes, "stopped": run.stopped, **run.findings}
    lines = [
        text.format(quantity(run.notes[code], "object"))
        for code, text in _NOTES.items()
        if run.notes[code]
    ]
    lines += run.closing_lines
    if run.unkept is not None:
        record["only_in_fedora"] = run.unkept
    if run.unkept:
        lines.append(
            f"{quantity(run.unkept, 'resource')} {'has' if run.unkept == 1 else 'have'} no copy"
            " outside Fedora: titles, order and rights. `run --with-metadata` keeps them."
        )
    needs = _needs(console, run)
    has_room = all(need.fits for need in needs)
    if needs:
        record["volumes"] = [asdict(need) | {"fits": need.fits} for need in needs]
        lines += map(str, needs)
    if run.forecast and run.counts[PENDING] and not run.stopped:
        seconds = run.forecast.seconds(run.versions, run.size, run.workers.count, fedora)
        record["estimated_seconds"] = round(seconds, 1)
        lines.append(f"It may take about {_duration(seconds)}: an estimate, from a sample.")
    if run.forecast and len(run.forecast.bases) > 1 and not (fedora and is_root(fedora.base)):
        bases = record["base_containers"] = sorted(map(str, run.forecast.bases))
        lines.append(
            f"The objects lie in several base containers, whose ids can clash: {', '.join(bases)}."
            " Set FEDORA_URL to each in turn, with a store and a gateway of its own."
        )
    if run.counts[FAILED] and run.logs:
        lines.append(
            f"The failures are in {console.settings.migration_error_log}."
            " Fix their causes, then run `filestore-migrate retry`."
        )
    console.say({"summary": record}, _summary(run))
    if not console.as_json:
        for line in lines:
            console.say(None, line)
    return has_room


def _needs(console: Console, run: Run) -> list[room.Need]:
    """Return the room that a dry run foresees on each volume."""
    if not (run.forecast and run.counts[PENDING] and run.versions):
        return []
    named = (replica_at(name, run.root).name for name in console.settings.replicas)
    replicas = list(dict.fromkeys([*named, *registry.names(run.root)]))
    return room.needs(run.size, run.versions, run.root.path, replicas, run.forecast.backup)


def say_if_retired(console: Console) -> bool:
    """Say so if the store's Fedora is retired. A timer that is still on must not then fail."""
    is_retired = is_fedora_retired(console.root)
    if is_retired:
        console.say(
            {"summary": {"objects": 0, "retired": True}},
            "Fedora is retired, so there is nothing to migrate. To use it again, run"
            " `filestore retire fedora --undo`.",
        )
    return is_retired


def describe_freed(freed: Freed) -> str:
    """Say how much space Fedora can free, and what it has to keep."""
    text = f"Fedora can free {byte_size(freed.size)}"
    text += ", at its next garbage collection." if freed.size else "."
    if freed.kept:
        text += (
            f" It keeps {byte_size(freed.kept)} in mementos, until `filestore-migrate rebuild`"
            " fills an empty Fedora."
        )
    if freed.unmeasured:
        text += (
            f" That leaves out {quantity(freed.unmeasured, 'object')}; a whole `run` counts them."
        )
    return text


def _duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return quantity(round(seconds / length), unit)
    return quantity(max(1, round(seconds)), "second")


def _say(console: Console, outcome: Outcome) -> None:
    if outcome.result == EMPTY and not outcome.notes:
        return
    if console.as_json:
        notes = [{"code": code, "message": message} for code, message in outcome.notes]
        record = {
            "id": outcome.id,
            "result": outcome.result,
            "versions": outcome.versions,
            "bytes": outcome.size,
            "notes": notes,
        }
        console.say(record | (outcome.failure._asdict() if outcome.failure else {}))
        return
    for code, message in outcome.notes:
        if code not in _QUIET or outcome.rows:
            console.say(None, outcome.id, code, message)
    if outcome.failure:
        console.say(None, outcome.id, FAILED, outcome.failure.code, outcome.failure.message)


def _summary(run: Run) -> str:
    counts = dict(sorted(run.counted.items()))
    counts.setdefault(FAILED, 0)
    total = sum(counts.values())
    text = f"{quantity(total, 'object')}: " + ", ".join(
        f"{count:,} {result}" for result, count in counts.items()
    )
    if run.versions:
        verb = "to copy" if run.counts[PENDING] else "copied"
        return f"{text}. {quantity(run.versions, 'version')} and {byte_size(run.size)} {verb}."
    if run.counts[UNCHANGED] == total > 0 and not (run.stopped or run.notes["deleted-in-fedora"]):
        return f"{text}. Nothing to do: everything is already done, and nothing was changed."
    return f"{text}."
