"""From an error to an HTTP answer."""

import logging

from flask import Response, jsonify, request
from werkzeug.exceptions import HTTPException
from werkzeug.http import HTTP_STATUS_CODES

from filestore import errors
from filestore.http.refused_uploads import linger_after
from filestore.text import printable
from filestore.web.rendering import page, wants_html
from filestore.web.service import UnknownError

log = logging.getLogger("filestore")
_UPLOAD_STATUS = {
    "too-large": 413,
    "size-mismatch": 400,
    "digest-mismatch": 400,
    "stream-broke": 400,
}
# What a visitor is told when the fault is ours. The cause, which may name paths, is logged.
_OUR_FAULTS: tuple[tuple[type[Exception], int, str], ...] = (
    (errors.ConfigurationError, 503, "The store is not available. Is its volume mounted?"),
    (
        errors.FedoraError,
        502,
        "Fedora did not complete the request. Repeat it; that finishes a deposit.",
    ),
    (
        errors.DamageError,
        500,
        "The stored copy is damaged, and is not served. It needs an audit and a repair.",
    ),
    (Exception, 500, "The store could not complete the request. The server's log has the cause."),
)


def refusal(error: Exception) -> Response:
    """Return the response for an error: a page for a browser, and JSON for any other client."""
    status, code, message = _judge(error)
    if wants_html():
        response = page("error", status, title=HTTP_STATUS_CODES[status], message=message)
    else:
        response = jsonify(error=code, message=message)
        response.status_code = status
    if isinstance(error, HTTPException):
        response.headers.extend(
            header for header in error.get_headers() if header[0] != "Content-Type"
        )
    response.headers["Cache-Control"] = "no-store"
    linger_after(response)
    return response


def _judge(error: Exception) -> tuple[int, str, str]:
    """Return an error's status, code and message. A fault of the server's is logged."""
    if isinstance(error, HTTPException):
        return error.code or 500, error.name.lower().replace(" ", "-"), error.description or ""
    if isinstance(error, OSError):
        error = errors.storage_error(error, "serve a request")
    code = getattr(error, "code", "failed")
    if request.method in ("PUT", "POST") and code in _UPLOAD_STATUS:
        return _UPLOAD_STATUS[code], code, str(error)
    if isinstance(error, UnknownError):
        return 503, code, f"The answer is unknown. {error}"
    if isinstance(error, errors.GoneError):
        if code == "deleted":
            return 410, code, "This file was deleted."
        return 410, code, "This object was withdrawn or purged."
    for kind, status in (
        (errors.NotFoundError, 404),
        (errors.InputError, 400),
        (errors.ConflictError, 412),
    ):
        if isinstance(error, kind):
            return status, code, str(error)
    log.error("%s %s: %s", request.method, printable(request.path), printable(str(error)))
    if code == "disk-full":
        return 507, code, "The store's disk is full. Nothing was kept."
    return next(
        (status, code, text) for kind, status, text in _OUR_FAULTS if isinstance(error, kind)
    )
