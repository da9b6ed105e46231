import click

from filestore.cli.console import Console, authorship, command
from filestore.cli.versions import expect_option, open_store, say_version
from filestore.store.lookup import find


@command("rm")
@click.argument("object_id", metavar="ID")
@click.option("-r", "--recursive", is_flag=True, help="Withdraw its members, and theirs, too.")
@authorship
@expect_option
def rm(
    console: Console,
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
            say_version(
                console, store.withdraw(member.id, author=author, message=message), ", withdrawn"
            )
    version = store.withdraw(object_id, author=author, message=message, expected_version=expect)
    say_version(console, version, ", withdrawn")
