"""Serving one payload file, with conditions and ranges as RFC 9110 has them."""

import base64
import os
import re
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any
from urllib.parse import quote

from flask import Response, request
from werkzeug.exceptions import NotFound
from werkzeug.http import http_date, parse_date, parse_etags
from werkzeug.wsgi import ClosingIterator, wrap_file

from filestore import times
from filestore.bag.names import UNKNOWN_TYPE, is_mime_type
from filestore.bag.record import File, deposited_path_parts
from filestore.errors import DamageError
from filestore.fs.digests import CHUNK, CheckedReader, sha256_of
from filestore.http.streaming import broken_off_on_error, pieces_of
from filestore.store.address import split_location
from filestore.store.lookup import at
from filestore.web.service import Service

#: nginx's internal location for the store's root, and the header by which it offers to serve.
ACCEL_LOCATION = "/_stored/"
_ACCEL_OFFER = "HTTP_X_FILESTORE_ACCEL"
# A file up to this size is hashed before it is sent. A larger one is hashed on its way.
_CHECKED_SIZE = 256 * 1024
_RANGE = re.compile(r"bytes=\s*([0-9]{0,30})-([0-9]{0,30})\s*", re.IGNORECASE)
Headers = list[tuple[str, str]]
Environ = dict[str, Any]


def download(service: Service, location: str) -> Response:
    """Serve the file at `location`, a path below the store's root, or the requested range."""
    place = split_location(location)
    if not place:
        raise NotFound("Only the files of objects are served here.")
    address, number, path = place
    stored = at(service.root, address)
    if number and (checksum := request.args.get("sha256")):
        version, file = service.linked_file(stored, number, path, checksum)
    else:
        version, file = service.file(stored, number, path)
    stored.refuse_if_known_damaged(version, file)
    environ = request.environ
    modified, described = _described(
        file.sha256, deposited_path_parts(file)[-1], file.mime_type, version.created
    )
    audience = "private" if service.settings.secrets else "public"
    lifetime = "max-age=31536000, immutable" if number else "no-cache"
    headers = [*described, ("Cache-Control", f"{audience}, {lifetime}")]

    if status := _failed_condition(environ, file, modified):
        return Response(iter(()), status, headers if status == 304 else [("Content-Length", "0")])
    part = _requested_range(environ, file, modified)
    if part is not None and not part:
        return Response(status=416, headers=[("Content-Range", f"bytes */{file.size}")])
    if part and len(part) < file.size and file.size > _CHECKED_SIZE:
        stored.refuse_unchecked_part()
    on_disk = stored.path_of(version, file)
    mark_suspect = partial(stored.suspect, version, file)
    try:
        if _can_hand_over(environ, file, part) and not stored.is_suspect():
            _check_size(os.stat(on_disk), file, location)
            target = quote(f"{ACCEL_LOCATION}{address}/versions/{version.number}/{path}")
            return Response(headers=[*headers, ("X-Accel-Redirect", target)])
        body = _body(environ, on_disk, file, part or range(file.size), location, mark_suspect)
    except DamageError:
        mark_suspect()
        raise
    except FileNotFoundError:
        mark_suspect()
        raise DamageError(f"{location} is missing.") from None
    headers += [
        ("Accept-Ranges", "bytes"),
        ("Content-Length", str(len(part) if part else file.size)),
    ]
    if part:
        headers.append(("Content-Range", f"bytes {part.start}-{part.stop - 1}/{file.size}"))
    return Response(body, 206 if part else 200, headers, direct_passthrough=True)


@lru_cache(4096)
def _described(sha256: str, name: str, mime_type: str, created: str) -> tuple[int, Headers]:
    """Return a file's time of modification, and the headers that describe it."""
    modified = times.to_nanoseconds(created) // 10**9
    headers = [
        ("Content-Type", mime_type if is_mime_type(mime_type) else UNKNOWN_TYPE),
        ("Content-Disposition", disposition(name)),
        ("ETag", f'"{sha256}"'),
        ("Last-Modified", http_date(modified)),
        ("Repr-Digest", f"sha-256=:{base64.b64encode(bytes.fromhex(sha256)).decode()}:"),
        ("X-Content-Type-Options", "nosniff"),
    ]
    # Browsers will not show a sandboxed PDF, and run its scripts apart from any origin anyway.
    if mime_type != "application/pdf":
        headers.append(("Content-Security-Policy", "sandbox"))
    return modified, headers


def disposition(name: str, kind: str = "inline") -> str:
    """Return a Content-Disposition value that carries any file name safely."""
    name = name[-1000:]  # longer, and proxies refuse the header
    plain = re.sub(r'[^ -~]|["\\%/]', "_", name)
    if not name:
        return kind
    if plain == name:
        return f'{kind}; filename="{name}"'
    return (
        f"{kind}; filename=\"{plain}\"; filename*=UTF-8''{quote(name, safe='', errors='replace')}"
    )


def _seconds(date: str | None) -> float | None:
    parsed = parse_date(date) if date else None
    return parsed.timestamp() if parsed else None


def _failed_condition(environ: Environ, file: File, modified: int) -> int | None:
    """Return 304 or 412 if one of the request's conditions fails, and otherwise None."""
    if if_match := environ.get("HTTP_IF_MATCH"):
        if not parse_etags(if_match).contains(file.sha256):
            return 412
    elif (
        since := _seconds(environ.get("HTTP_IF_UNMODIFIED_SINCE"))
    ) is not None and modified > since:
        return 412
    if if_none_match := environ.get("HTTP_IF_NONE_MATCH"):
        return 304 if parse_etags(if_none_match).contains_weak(file.sha256) else None
    since = _seconds(environ.get("HTTP_IF_MODIFIED_SINCE"))
    return 304 if since is not None and modified <= since else None


def _requested_range(environ: Environ, file: File, modified: int) -> range | None:
    """Return the requested range: None for the whole file, and empty if it is unsatisfiable."""
    match = _RANGE.fullmatch(environ.get("HTTP_RANGE", ""))
    if not match or environ["REQUEST_METHOD"] != "GET" or not (match[1] or match[2]):
        return None
    condition = environ.get("HTTP_IF_RANGE")
    if condition and condition != f'"{file.sha256}"' and _seconds(condition) != modified:
        return None
    if not match[1]:
        length = int(match[2])
        return None if length and not file.size else range(max(file.size - length, 0), file.size)
    if match[2] and int(match[2]) < int(match[1]):
        return None
    return range(int(match[1]), min(int(match[2]) + 1, file.size) if match[2] else file.size)


def _can_hand_over(environ: Environ, file: File, part: range | None) -> bool:
    """Whether nginx may send the file, through X-Accel-Redirect.

    nginx would judge conditions and odd ranges again, by its own rules.
    """
    return (
        _ACCEL_OFFER in environ
        and file.size > _CHECKED_SIZE
        and ("HTTP_RANGE" in environ) == bool(part)
        and "HTTP_IF_MATCH" not in environ
        and "HTTP_IF_UNMODIFIED_SINCE" not in environ
    )


def _check_size(stat: os.stat_result, file: File, location: str) -> None:
    if stat.st_size != file.size:
        raise DamageError(f"{location} does not have its recorded size.")


def _body(
    environ: Environ,
    path: str,
    file: File,
    part: range,
    location: str,
    mark_suspect: Callable[[], None],
) -> Iterable[bytes]:
    """Return the response's body, which is verified unless it is a part of a large file."""
    if environ["REQUEST_METHOD"] == "HEAD" or file.size > _CHECKED_SIZE:
        _check_size(os.stat(path), file, location)
        if environ["REQUEST_METHOD"] == "HEAD":
            return ()
        stream = open(path, "rb", buffering=0)  # noqa: SIM115
        stream.seek(part.start)
        if part.start and part.stop == file.size:
            return wrap_file(environ, stream, CHUNK)
        # A part has no digest to go by, so the reader only checks the whole.
        is_whole = len(part) == file.size
        digests = {"sha256": file.sha256}
        source = (
            CheckedReader(stream, file.size, digests, location, mark_suspect)
            if is_whole
            else stream
        )
        return ClosingIterator(broken_off_on_error(pieces_of(source, len(part))), stream.close)
    with open(path, "rb", buffering=0) as small:
        data = small.read(file.size + 1)
    if sha256_of(data) != file.sha256:
        raise DamageError(f"{location} does not match its recorded digest.")
    return [data[part.start : part.stop]]
