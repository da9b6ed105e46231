"""Fedora 2 and 3 stores and Boar repositories of our own making."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def foxml(pid: str, datastreams: str, doctype: str = "") -> bytes:
    """FOXML 1.0, as Fedora 2 wrote it: with no VERSION attribute."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>{doctype}
<foxml:digitalObject xmlns:foxml="info:fedora/fedora-system:def/foxml#" PID="{pid}">
<foxml:objectProperties>
<foxml:property NAME="info:fedora/fedora-system:def/model#label" VALUE="Caf\u00e9 &amp; co"/>
</foxml:objectProperties>{datastreams}</foxml:digitalObject>""".encode()


def datastream(name: str, group: str, *versions: tuple[int, int, str]) -> str:
    """Each version is its serial, the year of its date, and its inner XML."""
    inner = "".join(
        f'<foxml:datastreamVersion ID="{name}.{serial}" CREATED="{year}-01-02T03:04:05.6Z"'
        f' MIMETYPE="text/plain" SIZE="0">{content}</foxml:datastreamVersion>'
        for serial, year, content in versions
    )
    return f'<foxml:datastream ID="{name}" CONTROL_GROUP="{group}">{inner}</foxml:datastream>'


def located(reference: str, kind: str = "INTERNAL_ID") -> str:
    return f'<foxml:contentLocation TYPE="{kind}" REF="{reference}"/>'


def digest_of(content: bytes) -> str:
    return f'<foxml:contentDigest TYPE="MD5" DIGEST="{hashlib.md5(content).hexdigest()}"/>'


def write_legacy_store(folder: Path, count: int) -> None:
    for number in range(count):
        content, reference = b"text %d" % number, f"old:{number}+TEXT+TEXT.0"
        managed = datastream("TEXT", "M", (0, 2009, digest_of(content) + located(reference)))
        _write(
            folder / f"objects/2009/{number // 500}/old_{number}", foxml(f"old:{number}", managed)
        )
        _write(folder / f"datastreams/{number // 500}/{reference.replace(':', '_')}", content)


def write_snapshot(
    folder: Path,
    number: int,
    name: str,
    files: Mapping[str, bytes | None],
    base: int | None = None,
    queued: bool = False,
) -> None:
    """One snapshot of a Boar session. `files` has contents by name; None removes one."""
    place = folder / ("queue" if queued else "sessions") / str(number)
    entries: list[dict[str, object]] = []
    for filename, content in files.items():
        if content is None:
            entries.append({"filename": filename, "action": "remove"})
            continue
        md5 = hashlib.md5(content).hexdigest()
        _write(place / md5 if queued else folder / "blobs" / md5[:2] / md5, content)
        entries.append({"filename": filename, "md5sum": md5, "size": len(content), "mtime": 10**9})
    client = {"name": name, "timestamp": 1300000000 + number, "log_message": f"Snapshot {number}"}
    session = {"base_session": base, "client_data": client}
    _write(place / "session.json", json.dumps(session).encode())
    _write(place / "bloblist.json", json.dumps(entries).encode())
