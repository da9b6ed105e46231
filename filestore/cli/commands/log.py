"""`filestore log`: list the versions of an object or of one file."""

import click

from filestore.bag.differences import differences
from filestore.bag.record import Version, plain
from filestore.cli.console import Console, command
from filestore.cli.versions import change_columns
from filestore.errors import NotFoundError
from filestore.store.lookup import find


@command("log")
@click.argument("object_id", metavar="ID")
@click.argument("path", required=False)
def log(console: Console, object_id: str, path: str | None) -> None:
    """Tell the history of an object, or of one file through its renames."""
    stored, version = find(console.root, object_id)
    has_printed = False
    for number in range(version.number, 0, -1):
        before = stored.bag(number - 1).version if number > 1 else None
        changes = [
            difference
            for difference in differences(before, version)
            if path in (None, difference.path, difference.old_path)
        ]
        if path is None or changes:
            has_printed = True
            record = plain(version) | {
                "version": number,
                "changes": [difference._asdict() for difference in changes],
            }
            console.say(
                record,
                f"version {number}",
                version.created,
                version.author or "-",
                _subject(version),
            )
            if not console.as_json:
                for change in changes:
                    console.say(None, "", *change_columns(*change))
        if path is not None:
            path = next(
                (difference.old_path for difference in changes if difference.old_path), path
            )
        version = before or version
    if not has_printed:
        raise NotFoundError(
            f"{object_id} never had a file {path!r}. `filestore ls ID` lists its files."
        )


def _subject(version: Version) -> str:
    return " ".join(filter(None, ["(withdrawn)" if version.withdrawn else None, version.message]))
