"""OCFL storage roots: many objects in, such as a Fedora 6's, and many out."""

import fnmatch
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from filestore import codes
from filestore.bag.record import Version
from filestore.errors import DamageError, FilestoreError, GoneError, storage_errors
from filestore.exchange.destination import new_export
from filestore.exchange.ocfl import import_ocfl, write_object
from filestore.store.objects import StoredObject
from filestore.store.root import Root

_LAYOUT = "0003-hash-and-id-n-tuple-storage-layout"
_SETTINGS = {"digestAlgorithm": "sha256", "tupleSize": 3, "numberOfTuples": 3}
_LONGEST_NAME = 100


class Imported(NamedTuple):
    """What came of the object at `path` in a storage root."""

    path: str
    result: Version | FilestoreError
    warnings: list[str]


def export_root(root: Root, objects: Iterable[StoredObject], destination: str) -> int:
    """Export objects as an OCFL storage root, and return their number.

    Withdrawn objects are included, and purged ones are not.
    """
    count = 0
    with new_export(root, destination) as export:
        layout = {"extension": _LAYOUT, "description": "Hashed folders, then the encoded id"}
        export.write("0=ocfl_1.1", b"ocfl_1.1\n")
        export.write("ocfl_layout.json", json.dumps(layout).encode())
        settings = json.dumps({"extensionName": _LAYOUT, **_SETTINGS})
        export.write(f"extensions/{_LAYOUT}/config.json", settings.encode())
        for stored in objects:
            try:
                head = stored.head()
            except GoneError:
                continue
            if not head:
                raise DamageError(f"{stored.id} has no versions. Run `filestore audit --repair`.")
            write_object(export, f"{_path_of(head.version.id)}/", stored)
            count += 1
    return count


def _path_of(object_id: str) -> str:
    digest = hashlib.sha256(object_id.encode()).hexdigest()
    name = re.sub(rb"[^\w-]", lambda byte: b"%%%02x" % byte[0][0], object_id.encode()).decode()
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{digest}"
    return f"{digest[:3]}/{digest[3:6]}/{digest[6:9]}/{name}"


def import_root(root: Root, directory: str) -> Iterator[Imported]:
    """Import each object of a storage root under its own id, and yield what came of it.

    Any layout is read. A failure costs only its object.
    """
    folders = [""]
    while folders:
        folder = folders.pop()
        try:
            entries = _listing(f"{directory}/{folder}")
            if folder and (
                fnmatch.filter(entries, "0=ocfl_object_*") or "inventory.json" in entries
            ):
                yield Imported(folder, *import_ocfl(root, None, f"{directory}/{folder}"))
                continue
            below = [name for name in entries if entries[name] and folder + name != "extensions"]
            folders += [f"{folder}{name}/" for name in sorted(below, reverse=True)]
            _refuse_strays(directory, folder, [name for name in entries if not entries[name]])
        except FilestoreError as error:
            if codes.ends_a_run(error.code):
                raise
            yield Imported(folder or ".", error, [])


def _listing(folder: str) -> dict[str, bool]:
    """Return whether each entry is a folder, by name."""
    with storage_errors(f"read {folder}"), os.scandir(folder) as entries:
        return {entry.name: entry.is_dir(follow_symlinks=False) for entry in entries}


def _refuse_strays(directory: str, folder: str, files: list[str]) -> None:
    """Raise DamageError for a file that is in no OCFL object.

    A root may have files at its top. Any other may be what is left of an object.
    """
    if strays := [name for name in files if folder or os.path.islink(f"{directory}/{name}")]:
        raise DamageError(
            f"{min(strays)} belongs to no OCFL object, or is a link, and was not imported."
            " Fix the storage root, or remove it.",
            "invalid-ocfl",
        )
