import click

from filestore.cli.console import Console, command, current_user
from filestore.inventory.retirement import set_fedora_retired


@command("retire")
@click.argument("system", type=click.Choice(["fedora"]), metavar="fedora")
@click.option("--undo", is_flag=True, help="Fedora is in use again.")
def retire(console: Console, system: str, undo: bool) -> None:
    """Record that Fedora is off for good, so that nothing asks for it any more.

    Run `filestore-migrate verify` first, while Fedora still answers. Old links go on working.
    """
    is_news = set_fedora_retired(console.root, retired=not undo, author=current_user())
    if undo:
        text = "Fedora is in use again." if is_news else "Fedora was not retired."
    else:
        text = "Fedora is retired." if is_news else "Fedora was retired already."
        text += " `filestore retire fedora --undo` takes that back."
    console.say({"fedora_retired": not undo, "changed": is_news}, text)
