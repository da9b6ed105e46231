import json
import os
from collections import Counter

from filestore.cli.console import Console, command
from filestore.fedora import layout
from filestore.inventory.overview import MIGRATION_PROGRESS
from filestore.linking.journal import unfinished
from filestore.store import disk
from filestore.text import byte_size, quantity
from migrate.logs import failures
from migrate.run import RUNNING


@command("status")
def status(console: Console) -> None:
    """Say how far the migration has come, without asking Fedora."""
    root = console.root
    root.identify()
    last, is_running = None, False
    if os.path.exists(f"{root.private}/{MIGRATION_PROGRESS}"):
        last = json.loads(disk.read_file(f"{root.private}/{MIGRATION_PROGRESS}"))
        with root.lock(RUNNING, wait=False) as is_idle:
            is_running = not is_idle
        if last["state"] == "running" and not is_running:
            last["state"] = "killed"
    codes = Counter(logged.code for logged in failures(console.settings.migration_error_log))
    half_done = sorted(layout.id_of(path) for path in unfinished(root))
    objects = sum(1 for _ in root.addresses())
    if console.as_json:
        console.say(
            {
                "objects": objects,
                "running": is_running,
                "last_run": last,
                "half_relinked": half_done,
                "failures": codes,
            }
        )
        return
    console.say(None, f"The store holds {quantity(objects, 'object')}.")
    if last:
        counts = (
            ", ".join(f"{count:,} {result}" for result, count in last["counts"].items())
            or "no objects"
        )
        console.say(
            None,
            f"Latest: `{last['command']}`, {last['state']} as of {last['updated']}: {counts};"
            f" {byte_size(last['bytes'])} copied.",
        )
    else:
        console.say(None, "No migration has run on it.")
    if half_done:
        console.say(
            None,
            f"Half relinked: {', '.join(half_done)}."
            + ("" if is_running else " `run` finishes these first."),
        )
    listed = ", ".join(f"{count:,} {code}" for code, count in codes.most_common())
    console.say(None, f"Failures waiting for `retry`: {listed or 'none'}.")
