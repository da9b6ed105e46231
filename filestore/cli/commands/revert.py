import click

from filestore.cli.console import NUMBER, Console, authorship, command
from filestore.cli.versions import expect_option, open_store, say_version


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
