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
    is_told = False
    for number in range(version.number, 0, -1):
        before = stored.bag(number - 1).version if number > 1 else None
        changes = [
            each
            for each in differences(before, version)
            if path in (None, each.path, each.old_path)
        ]
        if path is None or changes:
            is_told = True
            record = plain(version) | {
                "version": number,
                "changes": [each._asdict() for each in changes],
            }
            console.say(
                record,
                f"version {number}",
                version.created,
                version.author or "-",
                _subject(version),
            )
            for change in () if console.as_json else changes:
                console.say(None, "", *change_columns(*change))
        if path is not None:
            path = next((each.old_path for each in changes if each.old_path), path)
        version = before or version
    if not is_told:
        raise NotFoundError(
            f"{object_id} never had a file {path!r}. `filestore ls ID` lists its files."
        )


def _subject(version: Version) -> str:
    return " ".join(filter(None, ["(withdrawn)" if version.withdrawn else None, version.message]))
