"""`filestore-migrate rollback`: put the bytes back into Fedora."""

from typing import Any

from filestore.cli.console import Console, command
from migrate import procedures
from migrate.cli.options import dry_run_option, selected, selection, timeout_option
from migrate.cli.reporting import report_on_fedora
from migrate.job import Job
from migrate.runner import preflight
from migrate.runner.attempts import Procedure


@command("rollback", notify=True)
@selection
@dry_run_option
@timeout_option
def rollback(console: Console, *, dry_run: bool, timeout: float, **choices: Any) -> bool:
    """Put the bytes back into Fedora. The bags stay."""
    chosen, job = selected(**choices), Job(console.settings, timeout)
    job.root.identify()
    preflight.before_reading(job)
    job.fedora.require_way_back()
    procedure = Procedure(procedures.dry_roll_back if dry_run else procedures.roll_back)
    return report_on_fedora(console, ["rollback"], job, procedure, chosen, writes=not dry_run)
