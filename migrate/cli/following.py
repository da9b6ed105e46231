"""Commands that pick up after a run."""

import json
import os
import shlex
import tempfile
from collections import Counter
from typing import Any

import click

from filestore.cli.console import Console, command, parallelism
from filestore.errors import InputError
from filestore.fedora import layout
from filestore.inventory.overview import MIGRATION_PROGRESS
from filestore.store import disk
from filestore.text import byte_size, quantity
from migrate.cli.leading import dry_run_option
from migrate.cli.live import timeout_option
from migrate.journal import unfinished
from migrate.logs import EVERYTHING, failures, write_failures
from migrate.run import RUNNING


@command("retry")
@parallelism
@dry_run_option
@click.option("--copy-only", is_flag=True, help="Only read Fedora.")
@click.option("--rehost", is_flag=True, help="As for run.")
@click.option("--relink-unproved", is_flag=True, help="As for run.")
@timeout_option
def retry(console: Console, **choices: Any) -> bool:
    """Try the objects in the error log again, each with the command that it failed in."""
    log, context = console.settings.migration_error_log, click.get_current_context()
    commands = dict.fromkeys(logged.command for logged in failures(log))
    if not commands:
        why = "lists no failure" if os.path.exists(log) else "does not exist"
        console.say({"summary": {"objects": 0}}, f"Nothing to retry: {log} {why}.")
    group, succeeded = context.find_root().command, True
    assert isinstance(group, click.Group)
    for words in commands:
        name, *arguments = shlex.split(words) or [""]
        if name not in group.commands or name in ("retry", "status", "verify"):
            raise InputError(
                f"{log} asks for `{words}`, which cannot be retried. Remove those lines."
            )
        with tempfile.NamedTemporaryFile(suffix=".log") as chosen:
            # What could not be listed is only reached by listing everything again.
            lines = (
                each._replace(id=EVERYTHING)
                if each.step == "walk" and each.code != "not-attempted"
                else each
                for each in failures(log)
                if each.command == words
            )
            write_failures(chosen.name, lines)
            with group.commands[name].make_context(
                name, [*arguments, "--ids", chosen.name], context
            ) as inner:
                inner.params.update(
                    {key: value for key, value in choices.items() if value and key in inner.params}
                )
                try:
                    inner.command.invoke(inner)
                except click.exceptions.Exit as ended:
                    succeeded &= not ended.exit_code
    return succeeded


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
