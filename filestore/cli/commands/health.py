"""`filestore health`: say whether every object has enough good copies, and what to do if not."""

import sys
from collections import Counter
from dataclasses import replace

import click

from filestore import times
from filestore.cli.console import Console, command
from filestore.errors import FilestoreError
from filestore.inventory import health as judging
from filestore.inventory.copies import GOOD, Copy, Standing
from filestore.inventory.reachability import SAME_VOLUME
from filestore.inventory.tables import NEW_VERSIONS
from filestore.reconcile.checkup import check_halves
from filestore.text import parse_duration, quantity


@command("health")
@click.option(
    "--copies",
    type=click.IntRange(min=1),
    metavar="N",
    help="Good copies to ask for. Default: the store and every replica.",
)
@click.option("--max-age", metavar="AGE", help="How long a check counts. Default: 365d.")
@click.option("--trial", is_flag=True, help="Count copies that share a volume as separate ones.")
def health(console: Console, *, copies: int | None, max_age: str | None, trial: bool) -> bool:
    """Count each object's good copies. Exits 0 only if all is known to be well."""
    age = parse_duration(max_age) if max_age else judging.MAX_AGE
    settings = replace(console.settings, is_trial=True) if trial else console.settings
    behind = Counter[str]()
    troubles = Counter[tuple[str, str]]()
    counts = Counter[bool]()
    try:
        with console.inventory(NEW_VERSIONS) as (database, gap):
            replicas = judging.reach_all(database, settings, console.root)
            required = copies or 1 + len(replicas)
            for standing in judging.standings(database):
                judged = judging.judge(standing, replicas, age)
                is_well = _say(console, standing, judged, required)
                counts[is_well] += 1
                if not is_well:
                    troubles.update(
                        (copy.place, judging.trouble_with(copy))
                        for copy in judged
                        if copy.state != GOOD
                    )
    except FilestoreError as error:
        if not error.code.startswith("index-"):
            raise
        console.say(
            {"summary": {"objects": None, "well": False, "next": [str(error)]}},
            f"The store's health is unknown. {error}",
        )
        sys.stdout.flush()
        click.get_current_context().exit(error.exit_code)
    # A shared volume matters only where it leaves an object short of the copies asked for.
    steps = [
        f"A replica {fault.summary}: {fault}"
        for fault in replicas.values()
        if fault and (fault.state != SAME_VOLUME or counts[False])
    ]
    for problem in check_halves(settings, console.root):
        is_new_kind = problem.id is None or behind[problem.code] == 0
        behind[problem.code] += 1
        if problem.id is not None:
            record = {"id": problem.id, "code": problem.code, "message": problem.message}
            console.say(record | {"well": False}, problem.id, problem.code, problem.message)
        if is_new_kind:
            steps.append(problem.message)
    if gap:
        steps.append(f"There may be more objects. {gap}")
    for (place, state), count in sorted(troubles.items()):
        where = f"{quantity(count, 'object')} {state} in {place or 'the store'}"
        steps.append(f"{where}: {judging.next_step(place, state)}.")
    if required > 1 + len(replicas):
        more = quantity(required - 1 - len(replicas), "more replica")
        steps.append(f"{required} copies need {more}: run `filestore replicate DEST`.")
    kind = "1 good copy" if required == 1 else f"{required} good copies"
    verdict = "Not all is known to be well." if steps else "All is well."
    if not console.as_json:
        for step in steps:
            console.say(None, step)
    summary = {"objects": counts.total(), "at_risk": counts[False], "copies_wanted": required}
    console.say(
        {"summary": summary | {"well": not steps, "next": steps}},
        f"Objects with {kind} and no damage: {counts[True]:,} of {counts.total():,}. {verdict}",
    )
    return not steps


def _say(console: Console, standing: Standing, copies: list[Copy], required: int) -> bool:
    """Return whether an object has enough good copies and no damage.

    Print it if not, or as JSON.
    """
    good = sum(copy.state == GOOD for copy in copies)
    is_well = good >= required and not any(copy.state in judging.FAILED for copy in copies)
    if is_well and not console.as_json:
        return True
    places, columns = [], []
    for copy in copies:
        checked = times.from_nanoseconds(int(copy.checked) * 10**9) if copy.checked else None
        paths = sorted({finding.path or finding.code for finding in copy.findings})
        places.append(
            {
                "replica": copy.place or None,
                "state": copy.state,
                "checked": checked,
                "damaged": paths,
            }
        )
        what = f" ({', '.join(paths[:3])}{', ...' if paths[3:] else ''})" if paths else ""
        columns.append(
            f"{copy.place or 'store'}: {copy.state}{what} {(checked or '')[:10]}".strip()
        )
    record = {"id": standing.id, "version": standing.version, "copies": good, "well": is_well}
    console.say(record | {"places": places}, standing.id, f"{good} of {required}", *columns)
    return is_well
