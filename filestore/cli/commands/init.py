"""`filestore init`: create an empty store."""

from filestore.cli.console import Console, command


@command("init")
def init(console: Console) -> None:
    """Create the store if it is not there, and print its id."""
    console.root.open_for_writing()
    store_id = console.root.identify()
    console.say({"root": console.root.path, "id": store_id}, store_id)
