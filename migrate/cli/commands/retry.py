"""`filestore-migrate retry`: try the objects that failed again."""

import os
import shlex
import tempfile
from typing import Any

import click

from filestore.cli.console import Console, command, parallelism
from filestore.errors import InputError
from migrate.cli.options import dry_run_option, timeout_option
from migrate.results.logs import EVERYTHING, to_retry, write_failures


@command("retry")
@parallelism
@dry_run_option
@click.option("--copy-only", is_flag=True, help="Only read Fedora.")
@click.option("--rehost", is_flag=True, help="As for run.")
@click.option("--relink-unproved", is_flag=True, help="As for run.")
@timeout_option
def retry(console: Console, **choices: Any) -> bool:
    """Try the objects that failed again, each with the command that it failed in."""
    log, context = console.settings.migration_error_log, click.get_current_context()
    commands = dict.fromkeys(logged.command for logged in to_retry(log, console.root))
    if not commands:
        if not os.path.exists(log):
            console.root.identify()  # with neither a log nor a store, nothing is known
        why = (
            "lists no failure"
            if os.path.exists(log)
            else "does not exist, and the store knows of no failure"
        )
        console.say({"summary": {"objects": 0}}, f"Nothing to retry: {log} {why}.")
    group, succeeded = context.find_root().command, True
    assert isinstance(group, click.Group)
    for words in commands:
        name, *arguments = shlex.split(words) or [""]
        if name not in group.commands or name in ("retry", "status", "verify", "recover"):
            raise InputError(
                f"{log} asks for `{words}`, which cannot be retried. Remove those lines."
            )
        with tempfile.NamedTemporaryFile(suffix=".log") as chosen:
            # What could not be listed is only reached by listing everything again.
            lines = (
                logged._replace(id=EVERYTHING)
                if logged.step == "walk" and logged.code != "not-attempted"
                else logged
                for logged in to_retry(log, console.root)
                if logged.command == words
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
