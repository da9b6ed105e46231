import click

from filestore.cli.console import Console, command, version_option
from filestore.text import quantity


@command("export")
@click.argument("object_id", metavar="ID")
@click.argument("destination", metavar="DEST")
@click.option(
    "--format",
    "form",
    type=click.Choice(["bagit", "ocfl", "tree"]),
    default="bagit",
    show_default=True,
)
@version_option
def export(
    console: Console, object_id: str, destination: str, form: str, number: int | None
) -> None:
    """Write one version as a bag, a history as OCFL, or a work and its members as a tree."""
    from filestore.exchange import bags, ocfl, tree

    if number and form != "bagit":
        raise click.UsageError(f"--format {form} holds every version. Drop --version.")
    count = 1
    if form == "bagit":
        bags.export_bag(console.root, object_id, destination, number)
    elif form == "ocfl":
        ocfl.export_ocfl(console.root, object_id, destination)
    else:
        count = tree.export_tree(console.root, object_id, destination)
    console.say(
        {"id": object_id, "objects": count, "path": destination},
        f"Exported {quantity(count, 'object')} to {destination}.",
    )
