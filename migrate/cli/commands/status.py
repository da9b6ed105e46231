"""`filestore-migrate status`: how far the migration has come."""

import json
import os
from collections import Counter
from typing import Any

import click

from filestore.cli.console import Console, command
from filestore.errors import InputError, StorageError
from filestore.fs import disk
from filestore.inventory.overview import MIGRATION_PROGRESS
from filestore.reconcile.relinking.journal import unfinished
from filestore.reconcile.tenants import tenancy_of
from filestore.store.root import Root
from filestore.text import byte_size, quantity
from migrate.cli.reporting import describe_freed
from migrate.results.ledger import Ledger
from migrate.results.logs import open_failures
from migrate.results.outcomes import MIGRATED
from migrate.runner.run import RUNNING


@command("status")
@click.option(
    "--binary-directory", metavar="DIR", help="See what Fedora 4 has freed in its binary directory."
)
def status(console: Console, binary_directory: str | None) -> None:
    """Say how far the migration has come, without asking Fedora."""
    root = console.root
    root.identify()
    if binary_directory and not os.path.isdir(binary_directory):
        raise InputError(f"{binary_directory} is not a directory. Give fcrepo.binary.directory.")
    last, is_running = _last_run(root)
    counts, freed = Ledger(root).counts(), Ledger(root).freed(binary_directory)
    codes = Counter(
        failure.code for failure in open_failures(console.settings.migration_error_log, root)
    )
    half_done = sorted(tenancy_of(root.path).id_of(path) for path in unfinished(root))
    objects = sum(1 for _ in root.addresses())
    record = {"objects": objects, "running": is_running, "last_run": last, "migration": counts}
    record |= {"freeable_bytes": freed.size, "kept_bytes": freed.kept}
    record |= {"freed_bytes": None if freed.present is None else freed.size - freed.present}
    console.say(record | {"half_relinked": half_done, "failures": codes})
    lines = [f"The store holds {quantity(objects, 'object')}."]
    if last:
        whole = _listed(counts) or "not recorded; a whole `run` records it"
        lines.append(f"Over all runs: {whole}.")
        lines.append(
            f"Latest: `{last['command']}`, {last['state']} as of {last['updated']}:"
            f" {_listed(last['counts']) or 'no objects'}; {byte_size(last['bytes'])} copied."
        )
        if last["state"] != "finished" and last.get("total"):
            lines.append(f"It had come {min(1, last['done'] / last['total']):.0%} of the way.")
        if freed.present is not None:
            gone, left = byte_size(freed.size - freed.present), byte_size(freed.present)
            lines.append(f"Fedora has freed {gone}, and can free {left} more.")
        elif counts.get(MIGRATED):
            lines.append(describe_freed(freed))
    else:
        lines.append("No migration has run on it.")
    if half_done:
        advice = "" if is_running else " `run` finishes these first."
        lines.append(f"Half relinked: {', '.join(half_done)}.{advice}")
    is_unknown = last and last["counts"].get("failed") and not counts
    none = "unknown; their error log is not here" if is_unknown else "none"
    lines.append(f"Failures waiting for `retry`: {_listed(dict(codes.most_common())) or none}.")
    if not console.as_json:
        for line in lines:
            console.say(None, line)


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def _last_run(root: Root) -> tuple[dict[str, Any] | None, bool]:
    """Return the last run's record, and whether a run is going on."""
    path = f"{root.private}/{MIGRATION_PROGRESS}"
    if not disk.exists(path):
        return None, False
    try:
        last = json.loads(disk.read_file(path))
        last["counts"] = last.pop("own_counts", last["counts"])
    except (ValueError, KeyError, AttributeError) as error:
        raise StorageError(
            f"{path} is damaged. Delete it; the next run writes it again."
        ) from error
    with root.lock(RUNNING, wait=False) as is_idle:
        if last["state"] == "running" and is_idle:
            last["state"] = "killed"
    return last, not is_idle
