"""`filestore report`: write the preservation report as one HTML file."""

import os

import click

from filestore.cli.console import Console, command
from filestore.cli.scopes import scope_of, scope_options
from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.inventory import health
from filestore.inventory.tables import NEW_VERSIONS
from filestore.inventory.updating import require_whole
from filestore.web.report import report_on


@command("report")
@click.option("-o", "--output", metavar="FILE", required=True, help="The HTML file to write.")
@scope_options
def report(console: Console, output: str, collection: str | None, container: str | None) -> None:
    """Write a report on holdings, copies, fixity and incidents, as one HTML file."""
    scope = scope_of(console, collection, container)
    target = os.path.realpath(output)
    if target.startswith(os.path.realpath(console.root.path) + "/"):
        raise click.UsageError(f"{output} is inside the store. Write it somewhere else.")
    if os.path.isdir(target):
        raise click.UsageError(f"{output} is a directory. Name a file, such as report.html.")
    # A device or a pipe is written as it is. A file appears only when it is whole.
    in_place = os.path.exists(output) and not os.path.isfile(output)
    partial = output if in_place else f"{os.path.dirname(target)}/.partial-{os.urandom(6).hex()}"
    with storage_errors(f"write {output}"), open(partial, "w", encoding="utf-8") as file:
        try:
            with console.inventory(NEW_VERSIONS) as view:
                database = require_whole(view)
                replicas = health.reach_all(database, console.settings, console.root)
                file.writelines(report_on(database, console.root, replicas, scope))
            file.flush()
            if not in_place:
                disk.publish(partial, target)
        finally:
            if not in_place:
                disk.remove(partial)
    console.say({"path": output}, f"Wrote {output}.")
