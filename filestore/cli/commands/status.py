"""`filestore status`: list the changes in a working copy."""

from filestore.cli.console import Console, command
from filestore.cli.working_copies import directory_argument, say_paths, say_skipped
from filestore.worktree.state import open_working_copy
from filestore.worktree.status import status as status_of_copy


@command("status")
@directory_argument
def status(console: Console, directory: str) -> None:
    """List what has changed in a working copy."""
    with open_working_copy(directory) as copy:
        changes = status_of_copy(copy)
    say_paths(console, added=changes.added, modified=changes.modified, deleted=changes.deleted)
    say_skipped(console, changes.scanned.problems)
