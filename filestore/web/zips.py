"""An object and all its members as one zip file, made while it is sent."""

import io
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from flask import Response, request

from filestore import times
from filestore.bag.names import DiskPaths
from filestore.bag.record import File, Version
from filestore.errors import GoneError, NotFoundError
from filestore.http.streaming import broken_off_on_error, pieces_of
from filestore.inventory import structure
from filestore.store.lookup import at, locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.text import printable, visible, without_steering
from filestore.web.attachments import attachment, complete_index, safe_name
from filestore.web.service import Service
from filestore.web.visitors import current_visitor

_LEFT_OUT = "LEFT-OUT.txt"
_EARLIEST, _LATEST = (1980, 1, 1, 0, 0, 0), (2107, 12, 31, 0, 0, 0)
# A folder in the zip, and the address and version whose files go there.
_Part = tuple[str, str, int]


def download(service: Service, stored: StoredObject, version: Version) -> Response:
    """Send the zip. Known damage is refused before the first byte, and any other breaks it off.

    Its length is stated, since over HTTP/1.0 nothing else would tell a client of that.
    """
    parts, left_out = _plan(service, stored, version)
    body = _zipped(service.root, parts, left_out) if request.method == "GET" else iter(())
    length = _length(service.root, parts, left_out)
    return attachment(broken_off_on_error(body), length, f"{parts[0][0]}.zip", "application/zip")


def _visible_among(service: Service, members: Sequence[str]) -> Sequence[str]:
    if not members or current_visitor().sees_restricted:
        return members
    with service.view() as view:
        return structure.without_restricted(complete_index(view), members)


def _plan(service: Service, work: StoredObject, top: Version) -> tuple[list[_Part], list[str]]:
    """Return the zip's folders, and a line for each object that is left out.

    Each object appears once, and members go in numbered folders.
    """
    parts: list[_Part] = []
    left_out: list[str] = []
    seen: set[str] = set()
    waiting = [(safe_name(top.id), top.id)]
    omits_restricted = False
    while waiting:
        folder, object_id = waiting.pop()
        if object_id in seen:
            left_out.append(f"{folder}: {object_id} is elsewhere in this file.")
            continue
        try:
            stored = locate(service.root, object_id) if seen else work
            version = service.version(stored, None)[0] if seen else top
        except NotFoundError as error:
            why = f"was {error.code}" if isinstance(error, GoneError) else "is not in the store"
            left_out.append(f"{folder}: {object_id} {why}.")
            continue
        seen.add(object_id)
        for file in version.files:
            stored.refuse_if_deleted(version, file)
            stored.refuse_if_known_damaged(version, file)
        parts.append((folder, stored.address, version.number))
        if _has_lost_its_files(stored, version):
            left_out.append(f"{folder}: {object_id} had files, and has none in this version.")
        members = _visible_among(service, version.members)
        omits_restricted |= len(members) < len(version.members)
        width = max(3, len(str(len(members))))
        numbered = [
            (f"{number:0{width}} {member}", member) for number, member in enumerate(members, 1)
        ]
        waiting += [(f"{folder}/{safe_name(name)}", member) for name, member in reversed(numbered)]
    if omits_restricted:
        left_out.append("What is restricted needs a credential, and is not here.")
    return parts, left_out


def _has_lost_its_files(stored: StoredObject, version: Version) -> bool:
    """Whether the version's folder will be empty, though an earlier version had files."""
    if version.files or version.members:
        return False
    return any(stored.bag(number).version.files for number in range(version.number - 1, 0, -1))


class _Outbox(io.RawIOBase):
    """What the zip file has written since it was last emptied, and how far it has come."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self.position = 0

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        self.position += len(data)
        return len(data)

    def tell(self) -> int:
        return self.position

    def empty(self) -> Iterator[bytes]:
        data, self._pieces = b"".join(self._pieces), []
        return iter([data] if data else ())


def _entries(
    archive: zipfile.ZipFile, root: Root, parts: list[_Part], left_out: list[str]
) -> Iterator[tuple[zipfile.ZipInfo, StoredObject, Version, File]]:
    """Write the entries that are no stored files, and yield each that is."""
    if left_out:
        lines = (f"{visible(printable(line))}\r\n" for line in left_out)
        archive.writestr(_LEFT_OUT, "".join(lines))
    for folder, address, number in parts:
        stored = at(root, address)
        version = stored.bag(number).version
        if not version.files:
            archive.writestr(f"{folder}/", b"")
        for name, file in _named(folder, version):
            yield _entry(name, file), stored, version, file


def _length(root: Root, parts: list[_Part], left_out: list[str]) -> int:
    """Write the zip once with its files' bytes skipped, to learn how long it will be."""
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w") as archive:
        for entry, _, _, file in _entries(archive, root, parts, left_out):
            with archive.open(entry, "w"):
                outbox.position += file.size
            # The list at the end of the zip has more room for a large file.
            entry.file_size = entry.compress_size = file.size
            outbox.empty()
    return outbox.position


def _zipped(root: Root, parts: list[_Part], left_out: list[str]) -> Iterator[bytes]:
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w") as archive:
        for entry, stored, version, file in _entries(archive, root, parts, left_out):
            with stored.open(version, file) as source, archive.open(entry, "w") as target:
                for piece in pieces_of(source, file.size):
                    target.write(piece)
                    yield from outbox.empty()
    yield from outbox.empty()


def _named(folder: str, version: Version) -> Iterator[tuple[str, File]]:
    """Yield each file with its name in the zip.

    That is its name in the bag, which unpacks anywhere, less any characters that disguise it.
    """
    paths, disguised = DiskPaths(folder), []
    for file in version.files:
        path = file.path.removeprefix("data/")
        if without_steering(path) == path:
            paths.keep(path.split("/"), f"{folder}/{path}")
            yield f"{folder}/{path}", file
        else:
            disguised.append((without_steering(path), file))
    for path, file in disguised:
        yield paths.assign(path.split("/")), file


def _entry(name: str, file: File) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    with suppress(ValueError):
        modified = time.gmtime(times.to_nanoseconds(file.modified) // 10**9)[:6]
        entry.date_time = min(max(modified, _EARLIEST), _LATEST)
    entry.file_size, entry.external_attr = file.size, 0o100644 << 16
    return entry
