import glob
import os
from collections.abc import Sequence

import click

from filestore.cli.console import Console, authorship, command, limit_option
from filestore.cli.working_copies import ignore_errors_option, ignore_option, say_paths, say_skipped
from filestore.errors import InputError
from filestore.names import folder_prefix
from filestore.store.edits import Edit
from filestore.text import byte_size, parse_size, quantity, read_lines
from filestore.worktree.intake import import_directory
from filestore.worktree.state import is_working_copy
from filestore.worktree.update import adopt


def _format_of(source: str) -> str:
    """A bag or OCFL object that has lost its declaration is still one, and is refused as such."""

    def has(*patterns: str) -> bool:
        return all(glob.glob(f"{glob.escape(source)}/{pattern}") for pattern in patterns)

    if has("0=ocfl_object_*") or has("inventory.json", "inventory.json.sha*"):
        return "ocfl"
    if has("versions/1/version.json"):
        return "tree"
    is_bag = not os.path.isdir(source) or has("bagit.txt") or has("data/", "manifest-*.txt")
    return "bagit" if is_bag else "directory"


@command("import")
@click.argument("object_id", metavar="ID")
@click.argument("source")
@click.option("--path", help="Import into this folder of the object.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["directory", "bagit", "ocfl", "tree"]),
    help="Default: what SOURCE looks like.",
)
@authorship
@click.option("-n", "--dry-run", is_flag=True, help="Say what would be stored from a directory.")
@click.option("-v", "--verbose", is_flag=True, help="Name each file that is added or modified.")
@ignore_errors_option
@ignore_option
@click.option("--ignore-from", metavar="FILE", help="Read patterns from this file, one to a line.")
@click.option("-w", "--working-copy", is_flag=True, help="Make SOURCE a working copy.")
@limit_option
def import_(
    console: Console,
    object_id: str,
    source: str,
    path: str | None,
    form: str | None,
    message: str | None,
    author: str | None,
    dry_run: bool,
    verbose: bool,
    ignore_errors: bool,
    ignore: Sequence[str],
    ignore_from: str | None,
    working_copy: bool,
    max_unpacked: str,
) -> None:
    """Store a directory, a bag (also as zip or tar), an OCFL object or an exported tree."""
    if not os.path.exists(source):
        raise InputError(f"{source} does not exist. Check the path.")
    form, prefix, edit = (
        form or _format_of(source),
        folder_prefix(path),
        Edit(author=author, message=message),
    )
    if form != "directory":
        if (
            dry_run
            or ignore
            or ignore_from
            or ignore_errors
            or working_copy
            or (prefix and form != "bagit")
        ):
            raise click.UsageError(
                f"{source} is taken as {form}, which those options do not apply to."
                " Drop them, or pass --format directory."
            )
        _import_format(console, object_id, source, form, prefix, edit, parse_size(max_unpacked))
        return
    if ignore_from:
        lines = (line.strip() for line in read_lines(ignore_from))
        ignore = [*ignore, *(line for line in lines if line and not line.startswith("#"))]
    if working_copy and is_working_copy(source):
        raise InputError(f"{source} is a working copy already. Use `filestore commit`.")
    intake = import_directory(
        console.root,
        object_id,
        source,
        prefix,
        edit,
        ignore=ignore,
        ignore_errors=ignore_errors,
        dry_run=dry_run,
    )
    say_skipped(console, intake.scanned.problems)
    if verbose or dry_run:
        say_paths(console, added=intake.added, modified=intake.modified)
    size = sum(intake.files[each].size for each in intake.added + intake.modified)
    counts = (
        f"{quantity(len(intake.added), 'file')} added,"
        f" {len(intake.modified):,} modified ({byte_size(size)})"
    )
    number = intake.version.number if intake.version else None
    if working_copy and number:
        adopt(console.root, object_id, source, prefix, number, ignore, intake)
    console.say(
        {
            "id": object_id,
            "version": number,
            "added": len(intake.added),
            "modified": len(intake.modified),
            "bytes": size,
        },
        f"{object_id} is at version {number}: {counts}." if number else f"Dry run: {counts}.",
    )


def _import_format(
    console: Console, object_id: str, source: str, form: str, prefix: str, edit: Edit, limit: int
) -> None:
    from filestore.exchange import archives, bags, ocfl, tree

    with archives.as_directory(source, limit) as directory:
        if form == "tree":
            count = tree.import_tree(console.root, object_id, directory)
            console.say(
                {"id": object_id, "objects": count}, f"Imported {quantity(count, 'object')}."
            )
            return
        if form == "ocfl":
            version, warnings = ocfl.import_ocfl(console.root, object_id, directory)
        else:
            version, warnings = bags.import_bag(console.root, object_id, directory, prefix, edit)
    for warning in warnings:
        console.warn(f"Warning: {warning}")
    console.say(
        {"id": object_id, "version": version.number}, f"{object_id} is at version {version.number}."
    )
