"""What the commands that go through many objects share: options, progress and the summary."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain

import click

from filestore.cli.console import Console, options, parallelism
from filestore.errors import InputError
from filestore.parallel import Workers
from filestore.store.root import Root
from filestore.text import byte_size, quantity
from migrate import model
from migrate.logs import EVERYTHING, ids_in, open_logs
from migrate.model import Outcome
from migrate.run import RUNNING, UNCOUNTED, Run

selection = options(
    click.argument("ids", metavar="[ID]...", nargs=-1),
    click.option(
        "--ids",
        "id_file",
        metavar="FILE",
        help="Take ids or URLs from a list, a spreadsheet or an error log.",
    ),
    parallelism,
)
dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Count what there is to do, and write nothing."
)
# What a bag's tag files and folders take, measured on ext4.
_VERSION_OVERHEAD = 52 * 1024
_NOTES = {
    "bytes-remain": "With mementos whose bytes remain in Fedora, which cannot delete them",
    "external": "Pointing to another server, and left alone",
    "unproved": "Unproved, since the source has no digest for some state",
    "container-snapshot": "With container snapshots that still hold bytes",
}


def selected(ids: Sequence[str], id_file: str | None) -> Iterable[str] | None:
    """None stands for every object."""
    if id_file is None:
        return ids or None
    if os.path.isfile(id_file):
        # Read through once, so that a bad line stops us before any work is done.
        count = sum(1 for _ in ids_in(id_file))
        if EVERYTHING in ids_in(id_file):
            return None
        if not count and not ids:
            raise InputError(f"{id_file} names no object. Put one id on each line.")
    return chain(ids, ids_in(id_file))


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
    lacks_room = bool(run.counts[model.PENDING]) and needed > free
    if run.counts[model.PENDING] and needed:
        verdict = ", which is too little" if lacks_room else ""
        lines.append(f"That needs about {byte_size(needed)}; {byte_size(free)} is free{verdict}.")
    if run.counts[model.FAILED] and run.logs:
        lines.append(
            f"The failures are in {console.settings.migration_error_log}."
            " Mend their causes, then run `filestore-migrate retry`."
        )
    for line in () if console.as_json else lines:
        console.say(None, line)
    if run.stopped:
        console.warn(f"Error: The run stopped early. {run.stopped} Run it again to go on.")
    return not (run.counts[model.FAILED] or run.stopped or lacks_room)


def _say(console: Console, outcome: Outcome) -> None:
    if outcome.result == model.EMPTY and not outcome.notes:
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
        console.say(None, outcome.id, model.FAILED, outcome.failure.code, outcome.failure.message)


def _summary(run: Run) -> str:
    counts = {
        result: count for result, count in sorted(run.counts.items()) if result not in UNCOUNTED
    }
    counts.setdefault(model.FAILED, 0)
    total = sum(counts.values())
    text = f"{quantity(total, 'object')}: " + ", ".join(
        f"{count:,} {result}" for result, count in counts.items()
    )
    if run.versions:
        verb = "to copy" if run.counts[model.PENDING] else "copied"
        return f"{text}. {quantity(run.versions, 'version')} and {byte_size(run.size)} {verb}."
    if run.counts[model.UNCHANGED] == total > 0 and not run.stopped:
        return f"{text}. Nothing to do: everything is already done, and nothing was changed."
    return f"{text}."


def _free_space(path: str) -> int:
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return shutil.disk_usage(path).free
