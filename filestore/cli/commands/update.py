"""`filestore update`: bring a working copy to another version."""

from filestore.cli.console import Console, command, version_option
from filestore.cli.working_copies import directory_argument, root_for, say_paths
from filestore.text import quantity
from filestore.worktree import update as updating
from filestore.worktree.state import open_working_copy


@command("update")
@directory_argument
@version_option
def update(console: Console, directory: str, number: int | None) -> None:
    """Bring a working copy to a version. Your changes are never overwritten."""
    with open_working_copy(directory) as copy:
        done = updating.update(root_for(console, copy), copy, number)
    say_paths(console, written=done.written, removed=done.removed, kept=done.kept)
    if done.kept:
        console.warn(
            f"Your changes were kept in {quantity(len(done.kept), 'file')} that version"
            f" {done.version} has otherwise. Compare before you commit."
        )
    console.say(
        {"id": copy.id, "version": done.version}, f"The working copy is at version {done.version}."
    )
