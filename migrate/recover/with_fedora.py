"""Bringing each object's two halves together, once the store has all that its replicas have.

1. Every object is compared with Fedora, and nothing is written.
2. Each object that differs is reconciled, or has its loss named, or gets a plan.
3. The planned ones are written into Fedora, by the rebuild's own steps, and reconciled.
4. All that differed are read once more, since writing one may have touched another.

Those parts are in `comparing.py`, `deciding.py` and `writing.py`.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

from filestore.errors import ConfigurationError
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import flags
from filestore.reconcile.tenants import is_root
from filestore.store import holds
from migrate.job import Job
from migrate.rebuild.catalogue import Catalogue
from migrate.recover.comparing import Case, children_of_base, compare_all
from migrate.recover.deciding import Circumstances, decide_case, follow_side_effects
from migrate.recover.writing import replay_all
from migrate.results.outcomes import Outcome
from migrate.runner.run import Run


def recover_objects(run: Run, job: Job, circumstances: Circumstances) -> Iterator[Outcome]:
    """Compare, decide and replay for every object. A dry run only says what it would decide."""
    with closing(sqlite3.connect("")) as database:
        database.execute("CREATE TABLE cases (owner TEXT PRIMARY KEY, binary TEXT)")
        database.execute("CREATE TABLE undecided (id TEXT PRIMARY KEY)")
        may_be_empty = is_root(job.fedora.base) or not job.fedora.has(job.fedora.base)
        is_empty = may_be_empty and not next(children_of_base(job), None)
        since = 0 if is_empty or flags.is_rebuilding(job.root, job.fedora) else None
        for outcome in compare_all(run, job):
            for row in outcome.rows:
                database.execute("INSERT OR IGNORE INTO cases VALUES (:owner, :binary)", row)
                if isinstance(lost := row["lost_since"], int):
                    since = lost if since is None else min(since, lost)
            if outcome.failure:
                yield outcome
        if is_empty and not database.execute("SELECT 1 FROM cases").fetchone():
            raise ConfigurationError(
                f"Neither Fedora nor the store has anything of {job.fedora.base}. Check FEDORA_URL."
            )
        circumstances = replace(circumstances, fedora_lost_since=since)
        if since is not None:
            tense = "is" if job.is_dry_run else "was"
            run.closing_lines.append(f"Fedora {tense} older than the store.")
        for outcome in run.each(partial(decide_case, job, circumstances), _cases(database)):
            if outcome.failure:
                database.execute("INSERT OR IGNORE INTO undecided VALUES (?)", (outcome.id,))
            yield outcome
        if job.is_dry_run or run.stopped:
            return
        has_plans = any(hold.replay for _, hold in holds.all_holds(job.root))
        yield from replay_all(run, job, Catalogue(database, job.fedora))
        if has_plans and not run.stopped:
            # Skip objects that failed above: Fedora's stale state must not reach their bags.
            sql = "SELECT 1 FROM undecided WHERE id = ?"
            decided = (
                case
                for case in _cases(database)
                if not database.execute(sql, (job.id_of(case.owner),)).fetchone()
            )
            yield from run.each(partial(follow_side_effects, job), decided)


def _cases(database: sqlite3.Connection) -> Iterator[Case]:
    for owner, binary in database.execute("SELECT * FROM cases ORDER BY owner"):
        yield Case(FedoraPath.listed(owner), FedoraPath.listed(binary) if binary else None)
