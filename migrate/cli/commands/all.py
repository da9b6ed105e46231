"""`filestore-migrate all`: a whole migration, from the first check to the last audit."""

import os
from dataclasses import dataclass

import click

from filestore import limits
from filestore.cli.commands.audit import audit
from filestore.cli.commands.health import health
from filestore.cli.commands.replicate import replicate
from filestore.cli.console import Console, command
from filestore.errors import ConfigurationError, FilestoreError
from filestore.setup.doctor import obstacles_to_relinking
from filestore.setup.site_settings import load_site_settings
from filestore.text import byte_size, quantity
from migrate.cli.commands.run import run
from migrate.cli.commands.verify import verify
from migrate.cli.options import dry_run_option, timeout_option
from migrate.cli.reporting import describe_freed, say_if_retired
from migrate.cli.steps import Ended, Steps
from migrate.job import Job
from migrate.results.ledger import Ledger
from migrate.runner import preflight
from migrate.steps.second_copy import NOT_REPLICATED

# Roughly how the time is shared among the steps.
_COPYING, _REPLICATING, _RELINKING, _VERIFYING, _AUDITING = 6, 2, 6, 2, 2
# What the application writes meanwhile is replicated and relinked in further rounds.
_ROUNDS = 3


@dataclass(frozen=True)
class _Results:
    copied: list[Ended]
    relinked: Ended
    verified: Ended
    replicated: Ended
    audited: Ended
    judged: Ended


@command("all", notify=True)
@dry_run_option
@click.option("--backup", metavar="DIR", help="First have Fedora 4 write a backup there.")
@click.option(
    "--binary-directory", metavar="DIR", help="Read bytes from Fedora's fcrepo.binary.directory."
)
@click.option("--csv", "report", metavar="FILE", help="Write each state's digests there.")
@click.option(
    "--workers", type=click.IntRange(1, 256), metavar="N", help="Objects in hand at once."
)
@timeout_option
def all_steps(
    console: Console,
    *,
    dry_run: bool,
    backup: str | None,
    binary_directory: str | None,
    report: str | None,
    workers: int | None,
    timeout: float,
) -> bool:
    """Check, count, copy, replicate, relink, verify and audit. It can be killed and repeated.

    Nothing is relinked unless a gateway serves it and a replica holds it.
    """
    env_file = click.get_current_context().meta.get("env_file")
    console.settings = settings = load_site_settings(os.environ, env_file)
    limits.put_in_force(settings.lifted)
    if say_if_retired(console):
        return True
    _require_safe_site(console)
    job, steps = Job(settings, timeout), Steps(console)
    if backup and preflight.has_backup(job, backup):
        backup = None
    if report:
        open(report, "a").close()  # a wrong path is an error now, and not after hours
    common = ["--timeout", str(timeout), *(["--workers", str(workers)] if workers else [])]
    running = ["--with-metadata", *common]
    running += ["--binary-directory", binary_directory] if binary_directory else []
    backing_up = ["--backup", backup] if backup else []

    counted = steps.run("counting", 0, run, "--dry-run", *running, *backing_up)
    counted.require_whole()
    if not all(volume["fits"] for volume in counted.summaries[0].get("volumes", ())):
        raise FilestoreError("There is too little room, so nothing was copied. Free some space.")
    if dry_run:
        console.say({"summary": counted.summaries[0]})
        return counted.succeeded

    weight = _COPYING + _REPLICATING + _RELINKING + _VERIFYING + _AUDITING
    with steps.counting(counted.total("objects"), weight):
        copied = steps.run("copying", _COPYING, run, "--copy-only", *running, *backing_up)
        copied.require_whole()
        rounds = _replicate_and_relink(console, steps, running)
        verified = steps.run(
            "verifying", _VERIFYING, verify, *common, *(["--csv", report] if report else [])
        )
        verified.require_whole()
        replicated = steps.run("replicating again", 0, replicate)
        audited = steps.run("auditing", _AUDITING, audit, "--all-copies")
        judged = steps.run("counting good copies", 0, health)
    results = _Results([copied, *rounds], rounds[-1], verified, replicated, audited, judged)
    return _sum_up(console, results)


def _require_safe_site(console: Console) -> None:
    if obstacles := list(obstacles_to_relinking(console.settings)):
        for verdict in obstacles:
            console.warn(f"{verdict.check}: {verdict}")
        raise ConfigurationError(
            "It is not safe to relink, so Fedora keeps its bytes. Fix what is named above, and run"
            " `filestore-migrate all` again."
        )


def _replicate_and_relink(console: Console, steps: Steps, running: list[str]) -> list[Ended]:
    rounds: list[Ended] = []
    while len(rounds) < _ROUNDS:
        steps.run("replicating", 0 if rounds else _REPLICATING, replicate)
        _require_safe_site(console)  # the copy may have taken days
        rounds.append(
            steps.run("relinking", 0 if rounds else _RELINKING, run, "--if-replicated", *running)
        )
        rounds[-1].require_whole()
        if not any(failure.code == NOT_REPLICATED for failure in Ledger(console.root).failures()):
            break
    return rounds


def _sum_up(console: Console, results: _Results) -> bool:
    """Say what moved, what was proved, and what Fedora can free."""
    ledger, relinked, verified = Ledger(console.root), results.relinked, results.verified
    objects, failed = relinked.total("objects"), relinked.total("failed")
    versions = sum(ended.total("versions") for ended in results.copied)
    size = sum(ended.total("bytes") for ended in results.copied)
    freed, in_store = ledger.freed(), results.judged.total("objects")
    safe, copies = in_store - results.judged.total("at_risk"), results.judged.total("copies_wanted")
    steps = (relinked, verified, results.replicated, results.audited, results.judged)
    is_done = all(ended.succeeded for ended in steps)
    lines = [
        "",
        "The migration is complete." if is_done else "The migration is NOT complete.",
        f"Moved:  {objects - failed:,} of {quantity(objects, 'object')}, with their metadata. This"
        f" run copied {quantity(versions, 'version')} ({byte_size(size)}).",
        f"Proved: {verified.total('verified'):,} of {verified.total('objects'):,} objects with"
        f" files agree in Fedora, on the disk and at their URLs. Of {in_store:,} in the store,"
        f" {safe:,} have {copies} copies that were read back and found good.",
        f"Space:  {describe_freed(freed)}",
    ]
    if not is_done:
        lines.append("Fix what is named above, and run `filestore-migrate all` again.")
    summary = {"objects": objects, "migrated": objects - failed, "failed": failed}
    summary |= {"versions": versions, "bytes": size, "verified": verified.total("verified")}
    summary |= {"copies": copies, "with_all_copies": safe, "freeable_bytes": freed.size}
    console.say({"summary": summary | {"complete": is_done}})
    if not console.as_json:
        for line in lines:
            console.say(None, line)
    return is_done
