"""`filestore rm`: withdraw an object, which can be undone."""

import click

from filestore.bag.record import Version
from filestore.cli.console import Console, authorship, command
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.index.database import index_path
from filestore.previews.cache import PreviewCache
from filestore.store.address import address_of
from filestore.store.lookup import find


@command("rm")
@click.argument("object_id", metavar="ID")
@click.option("-r", "--recursive", is_flag=True, help="Withdraw its members, and theirs, too.")
@authorship
@expect_option
def rm(
    console: Console,
    *,
    object_id: str,
    recursive: bool,
    message: str | None,
    author: str | None,
    expect: int | None,
) -> None:
    """Withdraw an object. Its versions stay, and `revert` brings it back."""
    store = open_store(console)
    head = find(console.root, object_id)[1]
    if recursive and expect in (None, head.number):
        from filestore.exchange.members import work_in

        # The work goes last, so that an interrupted command still knows its members.
        for member in reversed(work_in(console.root, object_id)[1:]):
            _say_withdrawn(console, store.withdraw(member.id, author=author, message=message))
    version = store.withdraw(object_id, author=author, message=message, expected_version=expect)
    _say_withdrawn(console, version)


def _say_withdrawn(console: Console, version: Version) -> None:
    """Report a withdrawal, and drop the object's previews without waiting for the server to."""
    previews = PreviewCache.beside(index_path(console.settings, console.root))
    previews.forget(address_of(version.id))
    say_version(console, version, ", withdrawn")
