"""Leading a run, and printing its progress and its summary."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from filestore.cli.console import Console
from filestore.parallel import Workers
from filestore.store.root import Root
from filestore.text import byte_size, quantity
from migrate.attempts import Procedure, attempt
from migrate.cli.options import Selection
from migrate.job import Job
from migrate.logs import open_logs
from migrate.outcomes import EMPTY, FAILED, PENDING, UNCHANGED, Outcome
from migrate.run import RUNNING, UNCOUNTED, Run, through_fedora

_WORKERS = 8
# What a bag's tag files and folders take, measured on ext4.
_VERSION_OVERHEAD = 52 * 1024
_NOTES = {
    "bytes-remain": "With mementos whose bytes remain in Fedora, which cannot delete them",
    "external": "Pointing to another server, and left alone",
    "unproved": "Unproved, since the source has no digest for some state",
    "container-snapshot": "With container snapshots that still hold bytes",
}


def report_on_fedora(
    console: Console,
    words: Sequence[str],
    job: Job,
    procedure: Procedure,
    chosen: Selection,
    writes: bool,
    also: Callable[[Outcome], None] | None = None,
) -> bool:
    """Take the chosen objects of a live Fedora through a procedure."""
    workers = Workers(chosen.workers or _WORKERS, scheduler=chosen.scheduler)
    with leading(console, words, job.root, workers, writes) as run:
        work = partial(attempt, procedure, job)
        outcomes = through_fedora(run, job.fedora, work, chosen.ids, words[0] == "verify")
        return follow(console, run, outcomes, chosen.ids is None, also)


@contextmanager
def leading(
    console: Console, command: Sequence[str], root: Root, workers: Workers, writes: bool
) -> Iterator[Run]:
    run = Run(shlex.join(command), root, workers)
    with ExitStack() as stack:
        if writes:
            root.open_for_writing()
            run.logs = stack.enter_context(open_logs(console.settings, root, run.command))
            stack.enter_context(root.keep_writers_out(RUNNING))
            run.logs.say("started", run.command)
        stack.enter_context(run.finishing_on_signal(console.warn))
        yield run


def follow(
    console: Console,
    run: Run,
    outcomes: Iterable[Outcome],
    is_whole: bool,
    also: Callable[[Outcome], None] | None = None,
) -> bool:
    """Print what needs attention as it happens, then the summary. False if anything failed."""
    with console.progress(run.command) as advance:
        for outcome in outcomes:
            _say(console, outcome)
            if also:
                also(outcome)
            advance()
    summary = _summary(run)
    if run.logs:
        if is_whole and not run.stopped:
            run.logs.settle_walk()
        run.logs.say("ended", summary)
        run.save("stopped early" if run.stopped else "finished")
    counts = {result: count for result, count in run.counts.items() if result not in UNCOUNTED}
    record: dict[str, object] = {
        "objects": sum(counts.values()),
        **counts,
        "versions": run.versions,
        "bytes": run.size,
    }
    free, needed = _free_space(run.root.path), run.size + run.versions * _VERSION_OVERHEAD
    console.say(
        {"summary": record | {"free_bytes": free, "notes": run.notes, "stopped": run.stopped}},
        summary,
    )
    lines = [
        f"{text}: {quantity(run.notes[code], 'object')}."
        for code, text in _NOTES.items()
        if run.notes[code]
    ]
    lacks_room = bool(run.counts[PENDING]) and needed > free
    if run.counts[PENDING] and needed:
        verdict = ", which is too little" if lacks_room else ""
        lines.append(f"That needs about {byte_size(needed)}; {byte_size(free)} is free{verdict}.")
    if run.counts[FAILED] and run.logs:
        lines.append(
            f"The failures are in {console.settings.migration_error_log}."
            " Mend their causes, then run `filestore-migrate retry`."
        )
    for line in () if console.as_json else lines:
        console.say(None, line)
    if run.stopped:
        console.warn(f"Error: The run stopped early. {run.stopped} Run it again to go on.")
    return not (run.counts[FAILED] or run.stopped or lacks_room)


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
        if code != "bytes-remain" or outcome.rows:
            console.say(None, outcome.id, code, message)
    if outcome.failure:
        console.say(None, outcome.id, FAILED, outcome.failure.code, outcome.failure.message)


def _summary(run: Run) -> str:
    counts = {
        result: count for result, count in sorted(run.counts.items()) if result not in UNCOUNTED
    }
    counts.setdefault(FAILED, 0)
    total = sum(counts.values())
    text = f"{quantity(total, 'object')}: " + ", ".join(
        f"{count:,} {result}" for result, count in counts.items()
    )
    if run.versions:
        verb = "to copy" if run.counts[PENDING] else "copied"
        return f"{text}. {quantity(run.versions, 'version')} and {byte_size(run.size)} {verb}."
    if run.counts[UNCHANGED] == total > 0 and not run.stopped:
        return f"{text}. Nothing to do: everything is already done, and nothing was changed."
    return f"{text}."


def _free_space(path: str) -> int:
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return shutil.disk_usage(path).free
