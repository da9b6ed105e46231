"""Commands for working copies."""

from collections.abc import Mapping, Sequence

import click

from filestore.cli.frame import Console, authorship, command, version_option
from filestore.names import folder_prefix
from filestore.store.edits import Edit
from filestore.store.root import Root
from filestore.text import quantity
from filestore.worktree import update as updating
from filestore.worktree.commit import commit_copy
from filestore.worktree.state import WorkingCopy, open_working_copy
from filestore.worktree.status import status as status_of_copy

_directory = click.argument("directory", metavar="[DIR]", default=".")
ignore_errors_option = click.option(
    "--ignore-errors", is_flag=True, help="Leave out what cannot be stored."
)
ignore_option = click.option(
    "--ignore", multiple=True, metavar="PATTERN", help="Such as '*.tmp'. May be repeated."
)


def _root_of(console: Console, copy: WorkingCopy) -> Root:
    """A copy remembers its store. The settings may say where that store is now."""
    return Root(console.settings.root or copy.store, copy.store_id)


def say_paths(console: Console, **kinds: Sequence[str]) -> None:
    for kind, paths in kinds.items():
        for path in paths:
            console.say({"status": kind, "path": path}, kind, path)


def say_skipped(console: Console, problems: Mapping[str, str]) -> None:
    for path, why in sorted(problems.items()):
        console.warn(f"Left out: {path} {why}.")


@command("checkout")
@click.argument("object_id", metavar="ID")
@click.argument("directory", metavar="DIR")
@click.option("--path", help="Only this folder of the object.")
@version_option
@ignore_option
def checkout(
    console: Console,
    object_id: str,
    directory: str,
    path: str | None,
    number: int | None,
    ignore: tuple[str, ...],
) -> None:
    """Make DIR a working copy of an object."""
    done = updating.checkout(
        console.root, object_id, directory, folder_prefix(path), number, ignore
    )
    console.say(
        {"id": object_id, "version": done.version, "files": len(done.written)},
        f"Checked out version {done.version} of {object_id}:"
        f" {quantity(len(done.written), 'file')}.",
    )


@command("status")
@_directory
def status(console: Console, directory: str) -> None:
    """List what has changed in a working copy."""
    with open_working_copy(directory) as copy:
        changes = status_of_copy(copy)
    say_paths(console, added=changes.added, modified=changes.modified, deleted=changes.deleted)
    say_skipped(console, changes.scanned.problems)


@command("commit")
@_directory
@authorship
@click.option("--add-only", is_flag=True, help="Commit new files, and no changes or deletions.")
@ignore_errors_option
def commit(
    console: Console,
    directory: str,
    message: str | None,
    author: str | None,
    add_only: bool,
    ignore_errors: bool,
) -> None:
    """Store a working copy's changes as a new version."""
    with open_working_copy(directory) as copy:
        edit = Edit(author=author, message=message)
        done = commit_copy(
            _root_of(console, copy), copy, edit, add_only=add_only, ignore_errors=ignore_errors
        )
    say_skipped(console, done.changes.scanned.problems)
    if done.version:
        say_paths(
            console,
            added=done.changes.added,
            modified=done.changes.modified,
            deleted=done.changes.deleted,
        )
        console.say(
            {"id": copy.id, "version": done.version.number},
            f"{copy.id} is at version {done.version.number}.",
        )
    else:
        console.say({"id": copy.id, "version": None}, "Nothing to commit.")


@command("update")
@_directory
@version_option
def update(console: Console, directory: str, number: int | None) -> None:
    """Bring a working copy to a version. Your changes are never overwritten."""
    with open_working_copy(directory) as copy:
        done = updating.update(_root_of(console, copy), copy, number)
    say_paths(console, written=done.written, removed=done.removed, kept=done.kept)
    if done.kept:
        console.warn(
            f"Your changes were kept in {quantity(len(done.kept), 'file')} that version"
            f" {done.version} has otherwise. Compare before you commit."
        )
    console.say(
        {"id": copy.id, "version": done.version}, f"The working copy is at version {done.version}."
    )
