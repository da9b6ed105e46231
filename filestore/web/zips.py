"""An object and all its members as one zip file, made while it is sent."""

import io
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from flask import Response, request

from filestore import times
from filestore.bag.record import File, Version
from filestore.errors import GoneError, NotFoundError
from filestore.http.streaming import broken_off_on_error, pieces_of
from filestore.names import DiskPaths, disk_name
from filestore.store.lookup import at, locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.text import printable, unsteered, visible
from filestore.web.downloads import disposition
from filestore.web.service import Service

_LEFT_OUT = "LEFT-OUT.txt"
_EARLIEST, _LATEST = (1980, 1, 1, 0, 0, 0), (2107, 12, 31, 0, 0, 0)
# A folder in the zip, and the address and version whose files go there.
_Part = tuple[str, str, int]


def download(service: Service, stored: StoredObject, version: Version) -> Response:
    """Known damage is refused before the first byte. Any other breaks the download off."""
    parts, left_out = _plan(service, stored, version)
    body = _zipped(service.root, parts, left_out) if request.method == "GET" else iter(())
    headers = {
        "Content-Disposition": disposition(f"{parts[0][0]}.zip", "attachment"),
        "Cache-Control": "private, no-store",
        "X-Accel-Buffering": "no",  # or nginx would spool it to its own disk
        "X-Content-Type-Options": "nosniff",
    }
    return Response(
        broken_off_on_error(body), 200, headers, "application/zip", direct_passthrough=True
    )


def _plan(service: Service, work: StoredObject, top: Version) -> tuple[list[_Part], list[str]]:
    """Each object once, with members in numbered folders; and a line for each that is not there."""
    parts, left_out, seen = list[_Part](), list[str](), set[str]()
    waiting = [(_safe(top.id), top.id)]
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
        width = max(3, len(str(len(version.members))))
        members = list(enumerate(version.members, 1))[::-1]
        waiting += [(f"{folder}/{_safe(f'{n:0{width}} {each}')}", each) for n, each in members]
    return parts, left_out


class _Outbox(io.RawIOBase):
    """What the zip file has written since it was last emptied."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def empty(self) -> Iterator[bytes]:
        data, self._pieces = b"".join(self._pieces), []
        return iter([data] if data else ())


def _zipped(root: Root, parts: list[_Part], left_out: list[str]) -> Iterator[bytes]:
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w") as archive:
        if left_out:
            lines = (f"{visible(printable(line))}\r\n" for line in left_out)
            archive.writestr(_LEFT_OUT, "".join(lines))
        for folder, address, number in parts:
            stored = at(root, address)
            version = stored.bag(number).version
            if not version.files:
                archive.writestr(f"{folder}/", b"")
            for name, file in _named(folder, version):
                with (
                    stored.open(version, file) as source,
                    archive.open(_entry(name, file), "w") as target,
                ):
                    for piece in pieces_of(source, file.size):
                        target.write(piece)
                        yield from outbox.empty()
    yield from outbox.empty()


def _safe(name: str) -> str:
    return disk_name(unsteered(name))


def _named(folder: str, version: Version) -> Iterator[tuple[str, File]]:
    """As in the bag, whose names unpack anywhere, but for what would disguise a name."""
    paths, disguised = DiskPaths(folder), []
    for file in version.files:
        path = file.path.removeprefix("data/")
        if unsteered(path) == path:
            paths.keep(path.split("/"), f"{folder}/{path}")
            yield f"{folder}/{path}", file
        else:
            disguised.append((unsteered(path), file))
    for path, file in disguised:
        yield paths.assign(path.split("/")), file


def _entry(name: str, file: File) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    with suppress(ValueError):
        modified = time.gmtime(times.to_nanoseconds(file.modified) // 10**9)[:6]
        entry.date_time = min(max(modified, _EARLIEST), _LATEST)
    entry.file_size, entry.external_attr = file.size, 0o100644 << 16
    return entry
