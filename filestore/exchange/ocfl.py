"""OCFL 1.1 objects, in and out, with every version.

What OCFL has no place for (roles, MIME types, metadata, members, source descriptions) travels
in the object's logs/ directory, so that an export comes back in unchanged.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

from filestore import limits
from filestore.bag import record, tags
from filestore.bag.names import DiskPaths
from filestore.bag.record import File, Version
from filestore.errors import ConflictError, DamageError, missing_extra, storage_errors
from filestore.exchange import mutable_head
from filestore.exchange.destination import Export, new_export
from filestore.fs import disk
from filestore.fs.digests import Content
from filestore.store.address import address_of
from filestore.store.commit import commit
from filestore.store.edits import Edit, restoring
from filestore.store.lookup import find, locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in
from filestore.worktree.scan import scan

#: Each version's inventory repeats all the earlier ones. Only the object's own is required.
MOST_VERSIONS_WITH_INVENTORIES = 100
_RECORDS_FOLDER = "logs/bagit-filestore"
_FIXITY = {
    "md5": "md5",
    "sha1": "sha1",
    "sha256": "sha256",
    "sha512": "sha512",
    "blake2b-512": "blake2b",
}
Inventory = dict[str, Any]


def export_ocfl(root: Root, object_id: str, destination: str) -> None:
    """Export an object, with every version, as an OCFL object at `destination`."""
    stored, _ = find(root, object_id)
    with new_export(root, destination) as export:
        write_object(export, "", stored)


def write_object(export: Export, place: str, stored: StoredObject) -> None:
    """Add an object to an export in OCFL's layout. `place` is the prefix of its paths."""
    inventory: Inventory = {
        "id": "",
        "type": "https://ocfl.io/1.1/spec/#inventory",
        "digestAlgorithm": "sha512",
        "head": "",
        "manifest": {},
        "versions": {},
        "fixity": {"sha256": {}},
    }
    sha512s: dict[str, str] = {}
    newest = stored.newest_number()
    for bag in map(stored.bag, range(1, newest + 1)):
        version = bag.version
        name = f"v{version.number}"
        inventory |= {"id": version.id, "head": name}
        state: dict[str, list[str]] = {}
        for location, file in version.tree.items():
            if file.sha256 not in sha512s:
                path = f"{name}/content/{file.path.removeprefix('data/')}"
                source = stored.path_of(version, file)
                copied = export.copy(source, place + path, file.sha256, ["sha512"])
                sha512s[file.sha256] = copied.digests["sha512"]
                inventory["manifest"][sha512s[file.sha256]] = [path]
                inventory["fixity"]["sha256"][file.sha256] = [path]
            state.setdefault(sha512s[file.sha256], []).append(location)
        inventory["versions"][name] = _version_block(version, state)
        export.add_folder(place + name)
        if newest <= MOST_VERSIONS_WITH_INVENTORIES:
            _write_inventory(export, f"{place}{name}/", inventory)
        listed = tags.parse_manifest(bag.tag_manifest)
        for path in (tags.RECORD, *version.tag_files):
            source = f"{stored.bag_directory(version.number)}/{path}"
            export.copy(source, f"{place}{_RECORDS_FOLDER}/{name}/{path}", listed[path])
    _write_inventory(export, place, inventory)
    export.write(f"{place}0=ocfl_object_1.1", b"ocfl_object_1.1\n")


def _version_block(version: Version, state: dict[str, list[str]]) -> dict[str, Any]:
    block: dict[str, Any] = {"created": version.created, "state": state}
    if version.message is not None:
        block["message"] = version.message
    if version.author:
        block["user"] = {"name": version.author}
        if address := version.source.get("user_address"):
            block["user"]["address"] = address
    return block


def _write_inventory(export: Export, place: str, inventory: Inventory) -> None:
    data = json.dumps(inventory, indent=1, ensure_ascii=False).encode(errors="backslashreplace")
    sidecar = f"{hashlib.sha512(data).hexdigest()} inventory.json\n"
    export.write(f"{place}inventory.json", data)
    export.write(f"{place}inventory.json.sha512", sidecar.encode())


def _invalid(why: str) -> DamageError:
    return DamageError(
        f"The OCFL object is not valid, so nothing was imported: {why}."
        " Ask its sender for a good one.",
        "invalid-ocfl",
    )


def validate_ocfl(directory: str) -> list[str]:
    """Validate an OCFL object with ocfl-py, and return the warnings. Raise if it is invalid."""
    scan(directory).refuse_problems(directory)
    try:
        # ocfl-py imports pairtree, whose first import must be ours to keep logging untouched.
        address_of("ocfl:")
        from ocfl.validator import Validator
    except ImportError as error:
        raise missing_extra("Importing OCFL", "ocfl") from error
    validator = Validator(log_warnings=True)
    try:
        is_valid = validator.validate_object(os.path.abspath(directory))
        messages: list[str] = validator.status_str().splitlines()
    except Exception as error:  # some malformed inventories make the validator itself fail
        is_valid, messages = False, [f"[E] {type(error).__name__}: {error}"]
    if not is_valid:
        errors = [message for message in messages if not message.startswith("[W")]
        raise _invalid("; ".join(errors[:5]))
    return messages


def import_ocfl(root: Root, object_id: str | None, directory: str) -> tuple[Version, list[str]]:
    """Import every version of a valid object, by default under its own id. Returns warnings too.

    Repeating it adds only the versions that are new.
    """
    warnings = validate_ocfl(directory)
    with storage_errors(f"read {directory}"):
        committed = json.loads(disk.read_file(f"{directory}/inventory.json"))
        try:
            inventory = mutable_head.inventory_of_head(directory, committed) or committed
        except ValueError as error:
            raise _invalid(str(error)) from error
        object_id = inventory["id"] if object_id is None else object_id
        stored = locate(root, object_id)
        with staging_in(root) as staging:
            edits = list(_edits(staging, directory, inventory, warnings))
            if inventory is not committed:
                edits[-1].source = {**edits[-1].source, "mutable_head": True}
            lacking, head = _lacking(stored, edits)
            if head and not lacking:
                return head, warnings
            return commit(staging, stored, object_id, lacking, head.number if head else 0), warnings


def _lacking(stored: StoredObject, edits: list[Edit]) -> tuple[list[Edit], Version | None]:
    """Return the edits that come after the store's newest version, and that version."""
    matched, head = 0, None
    for head in stored.history():
        is_ahead = matched == len(edits) or not _is_same(head, edits[matched])
        matched += not is_ahead
        # The source changes a mutable head in place. We keep each state of it that we saw.
        if is_ahead and not (head.source.get("mutable_head") and matched < len(edits)):
            raise ConflictError(f"{head.id} already has another history. Import under a new id.")
    return edits[matched:], head


def _is_same(version: Version, edit: Edit) -> bool:
    def state(files: Sequence[File]) -> set[tuple[str, str]]:
        return {(file.name, file.sha256) for file in files}

    return version.created == edit.created and state(version.files) == state(edit.put)


def _edits(
    staging: Staging, directory: str, inventory: Inventory, warnings: list[str]
) -> Iterator[Edit]:
    """Receive the object's content, and yield an edit for each OCFL version, oldest first."""
    contents = _receive_contents(staging, directory, inventory)
    names = sorted(inventory["versions"], key=lambda name: int(name[1:]))
    before: dict[str, File] = {}
    for name in names:
        block = inventory["versions"][name]
        state = {
            path: contents[digest.lower()]
            for digest, paths in block["state"].items()
            for path in paths
        }
        user, created = block.get("user", {}), block["created"]
        try:
            edit = _edit_from_record(staging, f"{directory}/{_RECORDS_FOLDER}/{name}", state)
        except ValueError as error:
            warnings.append(f"{name} came without its roles, types and metadata: {error}")
            edit = None
        if not edit:
            edit = Edit(clear="", source={"system": "OCFL", "id": inventory["id"], "version": name})
            if "address" in user:
                edit.source = {**edit.source, "user_address": user["address"]}
            for path, content in state.items():
                digests = {key: value for key, value in content.digests.items() if key != "sha256"}
                file = File(path, "", None, "", content.size, content.sha256, created, digests)
                old = before.get(path)
                edit.put.append(old if old and old.sha256 == file.sha256 else file)
            before = {file.name: file for file in edit.put}
            if name == names[-1]:
                edit.received_tag_files = _receive_descriptions(staging, directory)
        edit.created, edit.author, edit.message = created, user.get("name"), block.get("message")
        edit.even_if_unchanged = True
        yield edit


def _receive_contents(staging: Staging, directory: str, inventory: Inventory) -> dict[str, Content]:
    """Stage and check every content file, and return them by the inventory's digests."""
    fixity: dict[str, dict[str, str]] = {}
    for algorithm, digests in inventory.get("fixity", {}).items():
        if algorithm not in _FIXITY:
            continue
        for digest, paths in digests.items():
            for path in paths:
                fixity.setdefault(path, {})[_FIXITY[algorithm]] = digest
    contents = {}
    for digest, (path, *_) in inventory["manifest"].items():
        if not os.path.lexists(f"{directory}/{path}"):
            raise _invalid(f"{path} is missing")
        promised = fixity.get(path, {}) | {inventory["digestAlgorithm"]: digest}
        with open(f"{directory}/{path}", "rb", buffering=0) as stream:
            contents[digest.lower()] = staging.receive(stream, None, promised)
    return contents


def _receive_descriptions(staging: Staging, directory: str) -> dict[str, str]:
    """Stage the inventory, logs and extensions, to be kept with the last version."""
    received, paths = {}, DiskPaths("source/ocfl")
    for path in sorted(scan(directory).files):
        is_content = path.startswith(mutable_head.HEAD) and path.count("/") > 3
        if not is_content and (
            path == "inventory.json" or path.startswith(("logs/", "extensions/"))
        ):
            limits.FOLDER_DEPTH.check(path.count("/"))
            with open(f"{directory}/{path}", "rb", buffering=0) as stream:
                received[paths.assign(path.split("/"))] = staging.receive(stream).sha256
    return received


def _edit_from_record(staging: Staging, folder: str, state: dict[str, Content]) -> Edit | None:
    """Return the edit that restores a version that we exported, or None if it has no record.

    Raises ValueError if the record is unsound.
    """
    try:
        version = record.load(disk.read_file(f"{folder}/{tags.RECORD}"))
    except FileNotFoundError:
        return None
    recorded = {path: (file.sha256, file.size) for path, file in version.tree.items()}
    if recorded != {path: (content.sha256, content.size) for path, content in state.items()}:
        raise ValueError(f"its {tags.RECORD} does not agree with the inventory")
    edit = restoring(version)
    edit.source = version.source
    for path, digest in version.tag_files.items():
        with open(f"{folder}/{path}", "rb", buffering=0) as stream:
            edit.received_tag_files[path] = staging.receive(stream, None, {"sha256": digest}).sha256
    return edit
