"""Importing anyone's bag."""

from dataclasses import replace

from filestore import limits, times
from filestore.bag import record, tags
from filestore.bag.names import DiskPaths
from filestore.bag.record import File, Version
from filestore.errors import DamageError, storage_errors
from filestore.exchange.validation import Validation, validate
from filestore.fs import disk
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in


def refuse_if_invalid(validation: Validation) -> None:
    """Raise DamageError, naming the first errors, if the validation found any."""
    if validation.errors:
        raise DamageError(
            f"The bag is not valid, so nothing was imported: {'; '.join(validation.errors[:10])}."
            " Ask its sender for a good one.",
            "invalid-bag",
        )


def import_bag(
    root: Root, object_id: str, directory: str, prefix: str, edit: Edit, *, was_packed: bool = False
) -> tuple[Version, list[str]]:
    """Make a valid bag's payload the object's files below `prefix`. Returns the warnings too.

    Its bag-info becomes ours, and all its tag files are kept, as they are, under source/bag/.
    """
    stored = locate(root, object_id)
    validation = validate(directory, read_payload=False, was_packed=was_packed)
    refuse_if_invalid(validation)
    exported = _exported_record(directory, validation) if not prefix else None
    described = {file.path: file for file in exported.files} if exported else {}
    # One of our own objects is a bag with its history inside; only the bag is meant.
    paths = [
        path for path in sorted(validation.files) if not (exported and path.startswith("versions/"))
    ]
    tag_paths = DiskPaths("source/bag")
    with staging_in(root) as staging, storage_errors(f"read {directory}"):
        for path in paths:
            limits.FOLDER_DEPTH.check(path.count("/") - 1)
            with open(f"{directory}/{path}", "rb", buffering=0) as stream:
                try:
                    content = staging.receive(stream, None, validation.digests.get(path))
                except DamageError as error:
                    raise DamageError(
                        f"The bag is not valid: {path}: {error}", "invalid-bag"
                    ) from error
            if not path.startswith("data/"):
                edit.received_tag_files[tag_paths.assign(path.split("/"))] = content.sha256
            elif path in described:
                edit.put.append(
                    replace(described[path], path="", size=content.size, sha256=content.sha256)
                )
            else:
                digests = {
                    name: digest for name, digest in content.digests.items() if name != "sha256"
                }
                modified = times.from_nanoseconds(validation.files[path].st_mtime_ns)
                name = prefix + path.removeprefix("data/")
                edit.put.append(
                    File(name, "", None, "", content.size, content.sha256, modified, digests)
                )
        edit.clear = prefix
        edit.bag_info = exported.bag_info if exported else tuple(validation.info)
        if exported:
            edit.metadata, edit.members = exported.metadata, exported.members
        return commit(staging, stored, object_id, [edit]), validation.warnings


def _exported_record(directory: str, validation: Validation) -> Version | None:
    """Return the bag's version.json if we wrote it. That has the true names, roles and types."""
    if tags.RECORD not in validation.digests:
        return None
    with storage_errors(f"read {directory}"):
        try:
            return record.load(disk.read_file(f"{directory}/{tags.RECORD}"))
        except (ValueError, RecursionError):
            validation.warnings.append(f"{tags.RECORD} is no record of ours, and is only kept")
            return None
