"""`filestore revert`: make an earlier version the newest again."""

import click

from filestore.cli.console import NUMBER, Console, authorship, command
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.errors import FilestoreError
from filestore.store.lookup import find
from filestore.text import quantity

_NAMED = 10


@command("revert")
@click.argument("object_id", metavar="ID")
@click.argument("target", metavar="[VERSION]", type=NUMBER, required=False)
@click.option("--version", "number", type=NUMBER, metavar="N", help="The same as VERSION.")
@authorship
@expect_option
def revert(
    console: Console,
    object_id: str,
    target: int | None,
    number: int | None,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Add a version like an earlier one; by default, undo the last change."""
    version = open_store(console).revert(
        object_id, target or number, author=author, message=message, expected_version=expect
    )
    say_version(console, version)
    if version.withdrawn:
        return
    if withdrawn := [member for member in version.members if _is_withdrawn(console, member)]:
        named = ", ".join(withdrawn[:_NAMED]) + (", ..." if len(withdrawn) > _NAMED else "")
        console.warn(
            f"Note: it has {quantity(len(withdrawn), 'withdrawn member')} ({named})."
            " `filestore revert` each one that should be shown."
        )


def _is_withdrawn(console: Console, object_id: str) -> bool:
    """Whether an object is withdrawn. One that cannot be read is left for an audit to report."""
    try:
        return find(console.root, object_id)[1].withdrawn
    except FilestoreError:
        return False
