"""The gateway's Flask app: which request is handled where, and how a failure is answered."""

import logging
from collections.abc import Callable
from dataclasses import replace

from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException

from filestore import errors
from filestore.config import Settings
from filestore.fedora.connect import GATEWAY_HEADER
from filestore.fedora.paths import FedoraPath
from filestore.gateway import containers, snapshots, transactions
from filestore.gateway.descriptions import describe
from filestore.gateway.downloads import download
from filestore.gateway.fixity import check_fixity
from filestore.gateway.targets import Part
from filestore.gateway.updates import update
from filestore.gateway.uploads import upload
from filestore.gateway.upstream import READS, sent_body
from filestore.gateway.visits import Site, Visit, raw_target
from filestore.http.refused_uploads import linger_after
from filestore.http.streaming import broken_off_on_error
from filestore.linking import gateways
from filestore.store.lookup import root_of
from filestore.text import printable

log = logging.getLogger("filestore")
Handler = Callable[[Visit], Response]

_HANDLERS: dict[tuple[Part, str], Handler] = {
    (Part.CONTENT, "GET"): download,
    (Part.CONTENT, "HEAD"): download,
    (Part.CONTENT, "PUT"): upload,
    (Part.CONTENT, "POST"): upload,
    (Part.CONTENT, "DELETE"): containers.change_all_inside,
    (Part.DESCRIPTION, "GET"): describe,
    (Part.DESCRIPTION, "PATCH"): update,
    (Part.DESCRIPTION, "PUT"): update,
    (Part.DESCRIPTION, "DELETE"): containers.change_all_inside,
    (Part.FIXITY, "GET"): check_fixity,
}
# Only Fedora 4 has these. The last of each key is whether the path is a snapshot's.
_FEDORA_4_HANDLERS: dict[tuple[Part, str, bool], Handler] = {
    (Part.SNAPSHOTS, "GET", False): snapshots.list_snapshots,
    (Part.SNAPSHOTS, "POST", False): snapshots.make_or_delete,
    (Part.CONTENT, "DELETE", True): snapshots.make_or_delete,
    (Part.DESCRIPTION, "DELETE", True): snapshots.make_or_delete,
    (Part.CONTENT, "PATCH", True): snapshots.restore,
    (Part.DESCRIPTION, "PATCH", True): snapshots.restore,
    (Part.CONTENT, "MOVE", False): containers.move_or_copy,
    (Part.CONTENT, "COPY", False): containers.move_or_copy,
}
_STATUS_BY_CODE = {
    "stream-broke": 400,
    "size-mismatch": 400,
    "disk-full": 507,
    "timeout": 504,
}
_STATUS_BY_KIND = (
    (errors.GoneError, 410),
    (errors.InputError, 400),
    (errors.ConflictError, 409),
    (errors.ConfigurationError, 503),
    (errors.FedoraError, 502),
    (Exception, 500),
)


def build_gateway(settings: Settings) -> Flask:
    """Opens the store, or creates it. Fedora may come up later."""
    settings.require_fedora_url()
    root = root_of(settings)
    root.open_for_writing()
    with errors.storage_errors("write to the store"):
        gateways.note_serving(root)
    store_id = root.identify()
    site = Site(replace(settings, store_id=store_id))
    app = Flask("filestore.gateway", static_folder=None)

    @app.before_request
    def answer_every_path() -> Response:
        try:
            answer = _answer(site)
        except (errors.FilestoreError, OSError, HTTPException) as error:
            answer = _refusal(error)
        answer.headers[GATEWAY_HEADER] = store_id
        answer.response = broken_off_on_error(answer.iter_encoded())
        if answer.status_code >= 400:
            linger_after(answer)
        return answer

    return app


def _answer(site: Site) -> Response:
    if request.headers.get(GATEWAY_HEADER) == "bypass":
        body = None if request.method in READS else sent_body()
        return site.upstream.relay(site.upstream.send(request.method, raw_target(), body=body))
    site.root.open_for_writing()
    try:
        visit = Visit.of_request(site)
    except errors.FedoraError as error:
        if site.settings.fedora_auth or error.code not in ("credentials", "forbidden"):
            raise
        base = str(FedoraPath.listed(site.settings.require_fedora_url()))
        return site.upstream.relay(site.upstream.ask("GET", base))
    if name := transactions.ended_transaction(visit):
        return transactions.end(visit, name)
    return _handler(visit)(visit)


def _handler(visit: Visit) -> Handler:
    key, is_snapshot = (visit.target.part, request.method), bool(visit.target.label)
    if visit.fedora.keeps_link_in_type and (*key, is_snapshot) in _FEDORA_4_HANDLERS:
        return _FEDORA_4_HANDLERS[(*key, is_snapshot)]
    is_ours = key in _HANDLERS and (request.method in READS or not is_snapshot)
    return _HANDLERS[key] if is_ours else Visit.pass_on


def _called() -> str:
    """With no query or parameter, since either may hold a credential."""
    return printable(f"{request.method} {request.path.partition(';')[0]}")


def _refusal(error: Exception) -> Response:
    """Plain text, as Fedora's own are. Applications show it in their logs."""
    if isinstance(error, HTTPException):
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
        return Response(f"{error.description}\n", error.code, headers, "text/plain")
    if isinstance(error, OSError):
        error = errors.storage_error(error, "serve a request")
    status = _STATUS_BY_CODE.get(getattr(error, "code", "")) or next(
        status for kind, status in _STATUS_BY_KIND if isinstance(error, kind)
    )
    if status >= 500:
        log.error("%s: %s", _called(), printable(str(error)))
    headers = [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]
    return Response(f"filestore gateway: {printable(str(error))}\n", status, headers, "text/plain")
