"""`filestore-migrate verify`: check Fedora, the disk and the URLs against each other."""

import csv
import os
from typing import Any

import click

from filestore.cli.console import Console, command
from filestore.text import cell
from migrate import procedures
from migrate.cli.options import selected, selection, timeout_option
from migrate.cli.reporting import report_on_fedora
from migrate.job import Job
from migrate.results.outcomes import Outcome
from migrate.runner import preflight
from migrate.runner.attempts import Procedure, then
from migrate.steps.describe import verify_description
from migrate.steps.reconcile import verify_absent
from migrate.steps.verify import Row, verify_container

_CSV_HELP = "Write a row for each state, with its digests before and after."


@command("verify", notify=True)
@selection
@click.option("--csv", "report", metavar="FILE", help=_CSV_HELP)
@timeout_option
def verify(console: Console, report: str | None, timeout: float, **choices: Any) -> bool:
    """Check Fedora, the disk and the URLs against each other."""
    chosen, job = selected(**choices), Job(console.settings, timeout, is_dry_run=True)
    job.root.identify()
    preflight.before_reading(job)
    unserved = preflight.why_unserved(job)
    with open(report or os.devnull, "w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(Row._fields)

        def write(outcome: Outcome) -> None:
            table.writerows(map(cell, row.values()) for row in outcome.rows)

        procedure = then(
            Procedure(procedures.verify, verify_absent, verify_container), verify_description
        )
        is_verified = report_on_fedora(
            console, ["verify"], job, procedure, chosen, writes=False, also=write
        )
    if unserved:
        console.warn(f"Error: {unserved}")
    return is_verified and not unserved
