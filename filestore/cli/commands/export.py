"""`filestore export`: write objects out as a bag, as OCFL or as a tree."""

import click

from filestore.cli.console import Console, command, profile_option, version_option
from filestore.store.lookup import at, find, find_version, locate
from filestore.text import quantity


@command("export")
@click.argument("first", metavar="[ID]")
@click.argument("second", metavar="DEST", required=False)
@click.option(
    "--format",
    "form",
    type=click.Choice(["bagit", "ocfl", "tree"]),
    default="bagit",
    show_default=True,
)
@version_option
@click.option("--members", "with_members", is_flag=True, help="Take a work's members too.")
@click.option("--all", "everything", is_flag=True, help="The whole store, as an OCFL storage root.")
@profile_option
@click.option(
    "--tag", "tags", multiple=True, metavar="NAME=VALUE", help="A tag of the bag. May be repeated."
)
def export(
    console: Console,
    *,
    first: str,
    second: str | None,
    form: str,
    number: int | None,
    with_members: bool,
    everything: bool,
    profile_path: str | None,
    tags: tuple[str, ...],
) -> None:
    """Write one version as a bag, a history as OCFL, or a work and its members as a tree.

    DEST is a new directory, or a file whose name ends in .tar, .tar.gz or .zip.
    """
    from filestore.exchange import bag_export, members, ocfl, ocfl_roots, profiles, tree

    if everything != (second is None) or (everything and form != "ocfl"):
        raise click.UsageError("Give an ID and a DEST, or else --all --format ocfl and a DEST.")
    if number and form != "bagit":
        raise click.UsageError(f"--format {form} holds every version. Drop --version.")
    if (profile_path or tags) and form != "bagit":
        raise click.UsageError("--profile and --tag are for a bag. Drop them, or --format.")
    root = console.root
    count = 1
    left_out = 0
    object_id, destination = (None, first) if second is None else (first, second)
    if object_id is None:
        root.identify()
        objects = (at(root, address) for address in root.addresses())
        count = ocfl_roots.export_root(root, objects, destination)
    elif form == "tree":
        count = tree.export_tree(root, object_id, destination)
    elif form == "ocfl" and with_members:
        find(root, object_id)
        objects = (locate(root, member.id) for member in members.work_in(root, object_id))
        count = ocfl_roots.export_root(root, objects, destination)
    elif form == "ocfl":
        left_out = len(find(root, object_id)[1].members)
        ocfl.export_ocfl(root, object_id, destination)
    else:
        profile = profiles.read_profile(profile_path) if profile_path else None
        stored, version = find_version(root, object_id, number)
        plan = bag_export.plan_bag(
            root,
            stored,
            version,
            destination,
            with_members=with_members,
            profile=profile,
            given_tags=tags,
        )
        bag_export.write_bag(root, plan, destination)
        for warning in plan.warnings:
            console.warn(f"Warning: {warning}.")
        count, left_out = len(plan.versions), plan.members_left_out
    if left_out and not with_members:
        console.warn(
            f"Warning: {quantity(left_out, 'member')} of {object_id} left out. Pass --members."
        )
    console.say(
        {"id": object_id, "objects": count, "path": destination, "members_left_out": left_out},
        f"Exported {quantity(count, 'object')} to {destination}.",
    )
