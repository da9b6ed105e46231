"""Deposit over HTTP: a streaming PUT through the adapter, or a POST into the bags alone."""

import base64
import re
from contextlib import suppress
from dataclasses import asdict

from flask import Response, jsonify, request
from werkzeug.exceptions import BadRequest, Forbidden, PreconditionFailed, UnsupportedMediaType
from werkzeug.http import parse_options_header

from filestore.adapter.files import add_file, add_revision
from filestore.bag.names import ORIGINAL
from filestore.errors import FilestoreError, NotFoundError
from filestore.fs.digests import Hasher, Readable, check_promise, measure
from filestore.store.change import receive_file
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.staging import staging_in
from filestore.text import byte_size
from filestore.web.files import history_response
from filestore.web.service import Service

_ALGORITHMS = {"sha-256": "sha256", "sha-512": "sha512"}


def deposit(service: Service, object_id: str, author: str | None) -> Response:
    """Replace the file that has the requested role with the request's body."""
    body = _body(service)
    role = request.args.get("role", ORIGINAL)
    stored = service.adapter.deposit(
        object_id,
        body,
        filename=_filename(),
        mime_type=_mime_type(),
        role=role,
        author=author,
        message=request.args.get("message"),
        expected_version=_expected_version(service, object_id, role),
        even_if_unchanged=_is_on("even_if_unchanged"),
    )
    with suppress(FilestoreError):  # with external files off, there may be no store
        service.identify()
    response = jsonify(asdict(stored))
    response.status_code = 201
    response.headers.update({"Location": stored.url, "ETag": f'"{stored.sha256}"'})
    return response


def add(service: Service, object_id: str, author: str | None) -> Response:
    """Store the body as a file of its own or, given a role, as that file's next version.

    This is for an application that has left Fedora, so Fedora is not told.
    """
    if not service.settings.external_files:
        raise Forbidden("This server writes no bags. Set REPOSITORY_EXTERNAL_FILES=true.")
    # No page of another site can send this header, so none can POST with a visitor's password.
    if not _promised_digests():
        raise BadRequest("Send the file's checksum, as Content-Digest: sha-256=:<base64>:.")
    if "If-Match" in request.headers or "If-None-Match" in request.headers:
        raise BadRequest("POST cannot be conditional. Use PUT.")
    body = _body(service)
    stored = locate(service.root, object_id)
    role = request.args.get("role")
    change = Edit(author=author, message=request.args.get("message"))
    with staging_in(service.root) as staging:
        file = receive_file(
            staging, body, _filename(), ORIGINAL if role is None else role, _mime_type()
        )
        if role is None:
            head, role = add_file(staging, stored, object_id, file, change)
        else:
            head = add_revision(staging, stored, object_id, file, change)
    response = history_response(service, stored, head, role)
    response.status_code = 201
    return response


def _body(service: Service) -> "_Body":
    """Return the request's body as a checked stream. Raise if it is not one whole, plain file."""
    if "Content-Range" in request.headers:
        raise BadRequest("A deposit cannot be sent in parts. Send the whole file.")
    if (
        request.headers.get("Content-Encoding", "identity") != "identity"
        or request.mimetype == "multipart/form-data"
    ):
        raise UnsupportedMediaType(
            "Send the file's own bytes as the body, not a form or an encoding of them."
        )
    service.refuse_if_unmounted()
    return _Body(
        request.stream, service.settings.max_upload, request.content_length, _promised_digests()
    )


def _mime_type() -> str | None:
    # Clients label any body as a form unless they are told otherwise.
    is_form = request.mimetype == "application/x-www-form-urlencoded"
    return None if is_form else request.content_type


def _is_on(parameter: str) -> bool:
    value = request.args.get(parameter, "false")
    if value not in ("true", "false"):
        raise BadRequest(f"Set {parameter} to true or false.")
    return value == "true"


def _filename() -> str:
    if "filename" in request.args:
        return request.args["filename"]
    header = request.headers.get("Content-Disposition", "")
    with suppress(UnicodeError):
        header = header.encode("latin-1").decode()  # curl sends the terminal's UTF-8 as it is
    return parse_options_header(header)[1].get("filename", "")


def _promised_digests() -> dict[str, str]:
    """Return the checksums in Content-Digest and Repr-Digest, as hex by algorithm."""
    promised = {}
    for name in ("Content-Digest", "Repr-Digest"):
        if name not in request.headers:
            continue
        offered = re.findall(r"([\w-]+)=:([A-Za-z0-9+/]+)=*:", request.headers[name])
        known = [
            (_ALGORITHMS[key.lower()], text) for key, text in offered if key.lower() in _ALGORITHMS
        ]
        if not known or any(len(text) % 4 == 1 for _, text in known):
            raise BadRequest(
                f"{name} cannot be checked. Write it as sha-256=:<base64>: or sha-512=:<base64>:."
            )
        promised.update({key: base64.b64decode(f"{text}==").hex() for key, text in known})
    return promised


def _expected_version(service: Service, object_id: str, role: str) -> int | None:
    """Return the version that satisfies If-Match and If-None-Match now; None if there are none.

    The adapter makes sure that the file is still at that version when it commits.
    """
    if "If-Match" not in request.headers and "If-None-Match" not in request.headers:
        return None
    number, sha256 = 0, None
    if not service.root.is_yet_to_be_created() or service.has_fedora():
        with suppress(NotFoundError, IndexError):  # Fedora may hold a file that has no version
            current = service.adapter.versions(object_id, role=role)[-1]
            number, sha256 = current.version, current.sha256
            if not sha256:
                with service.adapter.open(object_id, number, role=role) as stream:
                    sha256 = measure(stream).sha256
    if "If-Match" in request.headers and not (sha256 and request.if_match.contains(sha256)):
        raise PreconditionFailed(
            "The file has changed since you read it. Read it again, then repeat the deposit."
        )
    if sha256 and request.if_none_match.contains_weak(sha256):
        raise PreconditionFailed(
            "The object already has this file. Drop If-None-Match to replace it."
        )
    return number


class _Body:
    """The request's body, which raises in place of its end if it is not what was announced."""

    def __init__(
        self, stream: Readable, limit: int, size: int | None, digests: dict[str, str]
    ) -> None:
        self._stream, self._limit, self._size, self._digests = stream, limit, size, digests
        self._hasher, self._count = Hasher(digests), 0
        self._refuse_beyond_limit(size or 0)

    def _refuse_beyond_limit(self, size: int) -> None:
        if size > self._limit:
            raise FilestoreError(
                f"The upload is larger than the limit of {byte_size(self._limit)} ({self._limit}"
                " bytes)."
                " REPOSITORY_FILESTORE_MAX_UPLOAD sets it.",
                "too-large",
            )

    def read(self, size: int, /) -> bytes:
        chunk = self._stream.read(size)
        self._count += len(chunk)
        self._refuse_beyond_limit(self._count)
        if self._digests:
            self._hasher.update(chunk)
        if not chunk:
            check_promise(
                self._hasher.content()._replace(size=self._count), self._size, self._digests
            )
        return chunk
