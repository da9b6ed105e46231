"""`filestore get`: copy one file out of the store."""

import os
import shutil
import sys
from contextlib import suppress

import click

from filestore.cli.console import Console, command, role_option, version_option
from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.fs.digests import chunks_of
from filestore.store.lookup import find_version


@command("get")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
@version_option
@role_option
@click.option("-o", "--output", metavar="FILE", default="-", help="Default: standard output.")
def get(
    console: Console,
    object_id: str,
    path: str | None,
    number: int | None,
    role: str | None,
    output: str,
) -> None:
    """Copy a file out, checking its digest."""
    stored, version = find_version(console.root, object_id, number)
    with stored.open(version, version.file(path, role=role)) as stream:
        if output == "-":
            sys.stdout.buffer.writelines(chunks_of(stream))
            return
        target = os.path.realpath(output)
        if target.startswith(os.path.realpath(console.root.path) + "/"):
            raise click.UsageError(f"{output} is inside the store. Write it somewhere else.")
        # A device or a pipe is written as it is. A file appears only when it is whole and checked.
        is_special_file = os.path.exists(output) and not os.path.isfile(output)
        write_path = (
            output
            if is_special_file
            else f"{os.path.dirname(target)}/.partial-{os.urandom(6).hex()}"
        )
        with storage_errors(f"write {output}"):
            try:
                with open(write_path, "wb") as file:
                    if os.path.isfile(target):
                        with suppress(PermissionError):  # some filesystems have no modes
                            shutil.copymode(target, write_path)
                    file.writelines(chunks_of(stream))
                if not is_special_file:
                    disk.publish(write_path, target)
            finally:
                if not is_special_file:
                    disk.remove(write_path)
