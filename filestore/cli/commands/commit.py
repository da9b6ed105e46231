"""`filestore commit`: store a working copy's changes."""

import click

from filestore.cli.console import Console, authorship, command
from filestore.cli.working_copies import (
    directory_argument,
    ignore_errors_option,
    root_for,
    say_paths,
    say_skipped,
)
from filestore.store.edits import Edit
from filestore.worktree.commit import commit_copy
from filestore.worktree.state import open_working_copy


@command("commit")
@directory_argument
@authorship
@click.option("--add-only", is_flag=True, help="Commit new files, and no changes or deletions.")
@ignore_errors_option
def commit(
    console: Console,
    *,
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
            root_for(console, copy), copy, edit, add_only=add_only, ignore_errors=ignore_errors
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
