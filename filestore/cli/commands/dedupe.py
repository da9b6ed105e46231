"""`filestore dedupe`: keep identical content only once."""

import click

from filestore.cli.console import Console, command
from filestore.cli.findings import say_findings
from filestore.fixity.dedupe import dedupe as share
from filestore.text import byte_size


@command("dedupe")
@click.option("--dry-run", is_flag=True, help="Only say what would be freed.")
def dedupe(console: Console, *, dry_run: bool) -> bool:
    """Keep content that several objects hold only once."""
    freed = 0
    succeeded = True
    with console.progress("Comparing") as advance:
        for report in share(console.root, dry_run=dry_run):
            say_findings(console, report)
            freed += report.size
            succeeded &= not report.findings
            advance()
    console.say(
        {"summary": {"bytes": freed}}, f"{'Would free' if dry_run else 'Freed'} {byte_size(freed)}."
    )
    return succeeded
