"""`filestore put`: store one file as a new version."""

import sys

import click

from filestore.bag.names import ORIGINAL
from filestore.cli.console import Console, authorship, command
from filestore.cli.versions import expect_option, open_store
from filestore.store.address import url_of
from filestore.store.lookup import locate


@command("put")
@click.argument("object_id", metavar="ID")
@click.argument("file")
@click.option("--name", help="Default: the file's own name.")
@click.option("--mime", help="Default: guessed from the name.")
@click.option("--role", default=ORIGINAL, help="The file to replace, such as thumbnail.")
@authorship
@expect_option
def put(
    console: Console,
    object_id: str,
    file: str,
    name: str | None,
    mime: str | None,
    role: str,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Store FILE (- for standard input) as a new version, and print its URL."""
    stored = locate(console.root, object_id)
    before = stored.newest_number()
    version = open_store(console).deposit(
        object_id,
        sys.stdin.buffer if file == "-" else file,
        filename=name,
        mime_type=mime,
        role=role,
        author=author,
        message=message,
        expected_version=expect,
    )
    if version.number == before and not console.as_json:
        console.warn(f"Note: version {before} holds that already, so none was added.")
    stored_file = version.file(role=role)
    url = url_of(console.settings.host, stored.address, stored_file.path, version.number)
    console.say({"id": object_id, "version": version.number, "url": url} | vars(stored_file), url)
