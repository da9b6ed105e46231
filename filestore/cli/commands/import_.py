"""`filestore import`: store a directory, a bag, OCFL or an exported tree."""

import glob
import os
from collections.abc import Sequence

import click

from filestore.bag.names import folder_prefix
from filestore.cli.console import Console, authorship, command, limit_option
from filestore.cli.versions import say_version
from filestore.cli.working_copies import ignore_errors_option, ignore_option, say_paths, say_skipped
from filestore.errors import DamageError, FilestoreError, InputError
from filestore.store.edits import Edit
from filestore.text import byte_size, parse_size, quantity, read_lines
from filestore.worktree.intake import import_directory
from filestore.worktree.state import is_working_copy
from filestore.worktree.update import adopt

_STORAGE_ROOT = "an OCFL storage root"
_WARNINGS_SHOWN = 10


def _storage_root_in(source: str) -> str | None:
    """Return the OCFL storage root at `source`, or in it if it is a Fedora 6's home or data."""
    for place in (source, f"{source}/ocfl-root", f"{source}/data/ocfl-root"):
        signs = ("0=ocfl_[0-9]*", "ocfl_layout.json")
        is_root = any(glob.glob(f"{glob.escape(place)}/{sign}") for sign in signs)
        if is_root and not os.path.exists(f"{source}/bagit.txt"):
            return place
    return None


def _format_of(source: str) -> str:
    """Return the format that `source` looks like.

    A bag or OCFL object that has lost its declaration is still one, and is refused as such.
    """

    def has(*patterns: str) -> bool:
        return all(glob.glob(f"{glob.escape(source)}/{pattern}") for pattern in patterns)

    if has("0=ocfl_object_*") or has("inventory.json", "inventory.json.sha*"):
        return "ocfl"
    if _storage_root_in(source):
        return _STORAGE_ROOT
    if has("versions/1/version.json"):
        return "tree"
    is_bag = not os.path.isdir(source) or has("bagit.txt") or has("data/", "manifest-*.txt")
    return "bagit" if is_bag else "directory"


@command("import")
@click.argument("first", metavar="[ID]")
@click.argument("second", metavar="SOURCE", required=False)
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
    *,
    first: str,
    second: str | None,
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
) -> bool:
    """Store a directory, a bag, an OCFL object or an exported tree, also from a zip or a tar.

    An OCFL storage root needs no ID: each of its objects keeps its own.
    """
    object_id, source = (None, first) if second is None else (first, second)
    if not os.path.exists(source):
        usage = "" if object_id else " Give an ID and then a SOURCE."
        raise InputError(f"{source} does not exist. Check the path.{usage}")
    asked = form
    form = form or _format_of(source)
    prefix = folder_prefix(path)
    edit = Edit(author=author, message=message)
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
        limit = parse_size(max_unpacked)
        return _import_format(console, object_id, source, asked, prefix, edit, limit)
    object_id = _required(object_id, source)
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
    size = sum(intake.files[name].size for name in intake.added + intake.modified)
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
    return True


def _required(object_id: str | None, source: str) -> str:
    if object_id is None:
        raise click.UsageError(f"{source} is one object. Give its ID before it.")
    return object_id


def _import_format(
    console: Console,
    object_id: str | None,
    source: str,
    form: str | None,
    prefix: str,
    edit: Edit,
    limit: int,
) -> bool:
    """Import anything but a plain directory, unpacking it first if it is an archive."""
    from filestore.exchange import archives, bags, ocfl, tree

    with archives.as_directory(source, limit, console.warn) as directory:
        detected = _format_of(directory)
        form = detected if not form or (form, detected) == ("ocfl", _STORAGE_ROOT) else form
        if prefix and form not in ("bagit", "directory"):
            raise click.UsageError(f"{source} is taken as {form}. Drop --path.")
        if form == _STORAGE_ROOT:
            if object_id is not None:
                console.warn(f"Warning: {object_id} is not used. Each object keeps its own id.")
            return _import_root(console, _storage_root_in(directory) or directory)
        object_id = _required(object_id, source)
        if form == "directory":
            raise DamageError(
                f"{source} holds no bag (bagit.txt is missing), so nothing was imported."
                " If it is an ordinary folder, unpack it and import the folder.",
                "invalid-bag",
            )
        if form == "tree":
            count = tree.import_tree(console.root, object_id, directory)
            console.say(
                {"id": object_id, "objects": count}, f"Imported {quantity(count, 'object')}."
            )
            return True
        if form == "ocfl":
            version, warnings = ocfl.import_ocfl(console.root, object_id, directory)
            warnings = _abridged(warnings)
        else:
            version, warnings = bags.import_bag(
                console.root, object_id, directory, prefix, edit, was_packed=directory != source
            )
    for warning in warnings:
        console.warn(f"Warning: {warning}")
    say_version(console, version)
    return True


def _abridged(warnings: list[str]) -> list[str]:
    """Cut the OCFL validator's warnings short, since it may repeat them for every version."""
    advice = [warning for warning in warnings if warning.startswith("[W")]
    more = len(advice) - _WARNINGS_SHOWN
    rest = [f"and {more:,} more from the OCFL validator"] if more > 0 else []
    return [*_without_validator_advice(warnings), *advice[:_WARNINGS_SHOWN], *rest]


def _without_validator_advice(warnings: list[str]) -> list[str]:
    """Return the warnings that do not come from the OCFL validator."""
    return [warning for warning in warnings if not warning.startswith("[W")]


def _import_root(console: Console, directory: str) -> bool:
    """Import every object in an OCFL storage root, and return whether none failed."""
    from filestore.exchange.ocfl_roots import import_root

    imported = failed = 0
    for path, result, warnings in import_root(console.root, directory):
        for warning in _without_validator_advice(warnings):
            console.warn(f"Warning: {path}: {warning}")
        if isinstance(result, FilestoreError):
            failed += 1
            record = {"path": path, "code": result.code, "message": str(result)}
            console.say(record, path, "failed", result.code, result)
        else:
            imported += 1
            say_version(console, result)
    console.say(
        {"summary": {"objects": imported, "failed": failed}},
        f"Imported {quantity(imported, 'object')}; {failed:,} failed.",
    )
    return not failed
