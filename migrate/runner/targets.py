"""The order in which a run comes to the objects of a live Fedora."""

import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import IO

from filestore.errors import FilestoreError, InputError
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import marks
from filestore.store.address import address_of
from filestore.store.lookup import at
from migrate.job import Job
from migrate.results.logs import EVERYTHING
from migrate.results.outcomes import Outcome
from migrate.results.tables import Table, temporary_table
from migrate.runner.attempts import Procedure, attempt
from migrate.runner.run import Run
from migrate.runner.walk import Kind, Target, visit, walk

Targets = Iterable[Target | Outcome]
#: Is shown a run's first few targets, before any work on them begins.
Preview = Callable[[list[Target]], None]


def through_fedora(
    run: Run, job: Job, procedure: Procedure, ids: Iterable[str] | None, preview: Preview | None
) -> Iterator[Outcome]:
    """Visit the given objects; or else the dirty ones, the rest, and those only in the store.

    `run.total` is known before this returns.
    """
    stack, fedora = ExitStack(), job.fedora
    if ids is not None:
        named = map(Target, map(json.loads, _spooled(stack, map(json.dumps, ids), run)))
        return _visit_all(stack, run, job, procedure, _previewed(named, preview), is_whole=False)
    try:
        # Fedora may think for minutes before it lists millions of children.
        paths = _spooled(stack, map(str, fedora.children(fedora.base, patience=20)), run)
    except FilestoreError as error:
        run.stopped, paths = str(error), iter(())
    walked = walk(fedora, fedora.base, map(FedoraPath.listed, paths))
    return _visit_all(stack, run, job, procedure, _previewed(walked, preview), is_whole=True)


def _spool(stack: ExitStack) -> IO[str]:
    return stack.enter_context(tempfile.TemporaryFile("w+", encoding="ascii"))


def _spooled(stack: ExitStack, lines: Iterable[str], run: Run) -> Iterator[str]:
    """Write lines to a temporary file, counting them into the run's total, and read them back."""
    spool, run.total = _spool(stack), 0
    for line in lines:
        spool.write(f"{line}\n")
        run.total += 1
    spool.seek(0)
    return map(str.rstrip, spool)


def _visit_all(
    stack: ExitStack,
    run: Run,
    job: Job,
    procedure: Procedure,
    targets: Targets,
    *,
    is_whole: bool,
) -> Iterator[Outcome]:
    fedora = job.fedora
    servers: set[str | None] = set()
    was_moved = False
    # A withdrawal waits for the whole walk, which alone shows whether a tombstone is a move's.
    takes_dirty_first = run.logs and is_whole and not job.withdraw_deleted
    dirty = (mark.owner for _, mark in marks.dirty(run.root)) if takes_dirty_first else ()
    first = {path for path in dirty if path and path.is_inside(fedora.base)}

    def should_visit(target: Target | Outcome) -> bool:
        if isinstance(target, Outcome):
            return True
        is_plain = target.kind is Kind.PLAIN_CONTAINER
        return bool(procedure.plain_container) if is_plain else target.name not in first

    with stack, temporary_table() as seen:
        rounds: list[Targets] = (
            [[Target(path, Kind.DIRTY) for path in sorted(first)]] if first else []
        )
        rounds.append(filter(should_visit, targets))
        for each_round in rounds:
            nested = _spool(stack)
            for outcome in run.each(partial(attempt, procedure, job), each_round):
                nested.writelines(f"{path}\n" for path in outcome.nested)
                servers.update(outcome.servers)
                was_moved |= bool(outcome.failure and outcome.failure.code == "other-object")
                with suppress(InputError):  # the root's id is empty
                    seen.setdefault(address_of(outcome.id))
                yield outcome
            if nested.tell() and not run.stopped:
                nested.seek(0)
                inner = (
                    inner_target
                    for line in nested
                    for inner_target in visit(fedora, FedoraPath.listed(line))
                )
                rounds.append(filter(should_visit, inner))
        if is_whole and procedure.only_in_store and not run.stopped:
            # A move leaves a tombstone too, and its binary still needs the old object.
            withdraws = job.withdraw_deleted and not was_moved
            knowing = replace(job, other_addresses=frozenset(servers), withdraw_deleted=withdraws)
            yield from run.each(partial(attempt, procedure, knowing), _only_in_store(job, seen))
        if run.stopped and not run.is_interrupted:
            run.leave_for_retry(
                [EVERYTHING] if is_whole else (unreached.id for unreached in targets)
            )


def _previewed(targets: Iterator[Target | Outcome], preview: Preview | None) -> Targets:
    if preview:
        opening = list(islice(targets, 20))
        preview([target for target in opening if isinstance(target, Target)])
        yield from opening
    yield from targets


def _only_in_store(job: Job, seen: Table) -> Iterator[Target]:
    if job.root.is_yet_to_be_created():
        return
    for address in job.root.addresses():
        if address not in seen:
            yield Target(at(job.root, address).id, Kind.ONLY_IN_STORE)
