import json

import click

from filestore.cli.console import Console, authorship, command, version_option
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.errors import InputError
from filestore.text import read_lines


@command("metadata")
@click.argument("object_id", metavar="ID")
@click.option(
    "--set", "path", metavar="FILE", help="Replace it with this JSON object (- for standard input)."
)
@version_option
@authorship
@expect_option
def metadata(
    console: Console,
    object_id: str,
    path: str | None,
    number: int | None,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Print or replace an object's JSON metadata."""
    store = open_store(console)
    if path is None:
        print(
            json.dumps(
                store.version(object_id, number).metadata, indent=None if console.as_json else 2
            )
        )
        return
    try:
        value = json.loads("".join(read_lines("/dev/stdin" if path == "-" else path)))
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}. Mend it.") from error
    with store.change(object_id, author=author, message=message, expected_version=expect) as change:
        change.set_metadata(value)
    say_version(console, change.version)
