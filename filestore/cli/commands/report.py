import os

import click

from filestore.cli.console import Console, command
from filestore.errors import storage_errors
from filestore.inventory.tables import NEW_VERSIONS
from filestore.inventory.updating import require_whole
from filestore.store import disk
from filestore.web.report import report_on


@command("report")
@click.option("-o", "--output", metavar="FILE", required=True, help="The HTML file to write.")
def report(console: Console, output: str) -> None:
    """Write a report on holdings, copies, fixity and incidents, as one HTML file."""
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
                file.writelines(report_on(require_whole(view), console.settings, console.root))
            file.flush()
            if not in_place:
                disk.publish(partial, target)
        finally:
            if not in_place:
                disk.remove(partial)
    console.say({"path": output}, f"Wrote {output}.")
