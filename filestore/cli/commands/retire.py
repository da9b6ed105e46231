"""`filestore retire`: record that Fedora is no longer in use."""

import click

from filestore.cli.console import Console, command, current_user
from filestore.errors import ConflictError
from filestore.inventory.retirement import set_fedora_retired
from filestore.reconcile import flags, marks
from filestore.store import holds
from filestore.store.root import Root


@command("retire")
@click.argument("system", type=click.Choice(["fedora"]), metavar="fedora")
@click.option("--undo", is_flag=True, help="Fedora is in use again.")
def retire(console: Console, *, system: str, undo: bool) -> None:
    """Record that Fedora is off for good, so that nothing asks for it any more.

    Run `filestore-migrate verify` first, while Fedora still answers. Old links go on working.
    """
    if not undo:
        _refuse_if_behind(console.root)
    has_changed = set_fedora_retired(console.root, retired=not undo, author=current_user())
    if undo:
        text = "Fedora is in use again." if has_changed else "Fedora was not retired."
    else:
        text = "Fedora is retired." if has_changed else "Fedora was retired already."
        text += " `filestore retire fedora --undo` takes that back."
    console.say({"fedora_retired": not undo, "changed": has_changed}, text)


def _refuse_if_behind(root: Root) -> None:
    """Raise ConflictError while Fedora is known to have something that the store lacks."""
    if marks.backlog(root).count:
        raise ConflictError(
            "Some writes to Fedora have not reached the bags. Run `filestore-migrate run` first."
        )
    if flags.uncopied_upload(root):
        raise ConflictError(
            "An upload went into Fedora after the last whole run, and only Fedora has its bytes."
            " Run `filestore-migrate run` and `filestore-migrate verify` first."
        )
    if next(holds.all_holds(root), None):
        raise ConflictError(f"Some objects wait for a recovery. {holds.RECOVER_HINT}")
