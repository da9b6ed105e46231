"""`filestore metadata`: print or replace an object's metadata."""

import json
import sys

import click

from filestore import limits
from filestore.cli.console import Console, authorship, command, version_option
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.inputs.jsonfiles import read_json_object
from filestore.text import json_as_typed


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
        value = store.version(object_id, number).metadata
        indent = None if console.as_json else 2
        # An escape that another encoding would need is not always one that JSON knows.
        is_unicode = sys.stdout.encoding.lower().startswith("utf")
        print(json_as_typed(value, indent) if is_unicode else json.dumps(value, indent=indent))
        return
    value = read_json_object("/dev/stdin" if path == "-" else path, limits.METADATA)
    with store.change(object_id, author=author, message=message, expected_version=expect) as change:
        change.set_metadata(value)
    say_version(console, change.version)
