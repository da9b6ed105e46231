"""The gateway's application: which request is handled where, and how a failure is answered."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from werkzeug.exceptions import HTTPException

from filestore import errors
from filestore.fedora.connect import GATEWAY_HEADER
from filestore.fedora.paths import FedoraPath
from filestore.gateway import (
    containers,
    monitoring,
    snapshots,
    tracking,
    transactions,
    uploads,
    without_store,
)
from filestore.gateway.context import Caller, RequestContext, is_refusal
from filestore.gateway.descriptions import describe
from filestore.gateway.downloads import download
from filestore.gateway.fixity import check_fixity
from filestore.gateway.known_containers import KnownContainers
from filestore.gateway.metrics import Metrics
from filestore.gateway.shared import Gateway
from filestore.gateway.targets import Part
from filestore.gateway.updates import update
from filestore.http.connection import loggable_path
from filestore.http.messages import Request, Response, plain_text
from filestore.inputs.config import Settings
from filestore.reconcile import flags
from filestore.store.lookup import root_of
from filestore.text import printable

log = logging.getLogger("filestore")
Handler = Callable[[RequestContext], Response]

_HANDLERS: dict[tuple[Part, str], Handler] = {
    (Part.CONTENT, "GET"): download,
    (Part.CONTENT, "HEAD"): download,
    (Part.CONTENT, "PUT"): uploads.upload,
    (Part.CONTENT, "POST"): uploads.upload,
    (Part.CONTENT, "DELETE"): containers.change_all_inside,
    (Part.DESCRIPTION, "GET"): describe,
    (Part.DESCRIPTION, "PATCH"): update,
    (Part.DESCRIPTION, "PUT"): update,
    (Part.DESCRIPTION, "DELETE"): containers.change_all_inside,
    (Part.FIXITY, "GET"): check_fixity,
}
# For a Fedora whose snapshots have labels. Each key ends in whether the path is a snapshot's.
_LABEL_HANDLERS: dict[tuple[Part, str, bool], Handler] = {
    (Part.SNAPSHOTS, "GET", False): snapshots.list_snapshots,
    (Part.SNAPSHOTS, "POST", False): snapshots.make_or_delete,
    (Part.CONTENT, "DELETE", True): snapshots.make_or_delete,
    (Part.DESCRIPTION, "DELETE", True): snapshots.make_or_delete,
    (Part.CONTENT, "PATCH", True): snapshots.restore,
    (Part.DESCRIPTION, "PATCH", True): snapshots.restore,
    (Part.CONTENT, "MOVE", False): containers.move_or_copy,
    (Part.CONTENT, "COPY", False): containers.move_or_copy,
}
_KIND_OF_READ = {
    Part.DESCRIPTION: "description",
    Part.SNAPSHOTS: "snapshots",
    Part.FIXITY: "fixity",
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


class GatewayApp:
    """Answers requests as Fedora would, if it held the bytes."""

    def __init__(self, settings: Settings) -> None:
        """Open the store, or create it. Fedora may come up later, and is not called."""
        settings.require_fedora_url()
        root = root_of(settings)
        root.open_for_writing()
        with errors.storage_errors("write to the store"):
            flags.note_serving(root)
        self._store_id = root.identify()
        self.gateway = Gateway(replace(settings, store_id=self._store_id), Metrics())
        self._containers = KnownContainers()

    def start_worker(self) -> None:
        """Called in each worker process, before its first request."""
        self.gateway.reconciler.start()

    def stop_worker(self) -> None:
        """Called in each worker process, after its last request."""
        self.gateway.reconciler.stop()

    def answer(self, request: Request) -> Response:
        """Answer one request, and count it. A failure becomes a plain-text answer."""
        if request.path in monitoring.ROUTES:
            try:
                return monitoring.ROUTES[request.path](self.gateway, request)
            except (errors.FilestoreError, HTTPException) as error:
                return _failure(request, error)
        started, caller, context = time.monotonic(), Caller(self.gateway, request), None
        try:
            response = self._containers.relay(request, caller)
            if not response:
                context = self._context(request, caller)
                response = self._route(context) if context else caller.pass_on()
                self._containers.learn_from(request, response)
        except (errors.FilestoreError, OSError, HTTPException) as error:
            if getattr(error, "code", None) in ("unreachable", "connection-broke"):
                self.gateway.forget_release()
            response = _failure(request, error)
        seconds = time.monotonic() - started
        own_seconds = max(0, seconds - caller.fedora_seconds - request.body.seconds)
        kind = _kind(request, context, response)
        self.gateway.metrics.count_request(kind, response.status, seconds, own_seconds)
        return response.changed({GATEWAY_HEADER: self._store_id})

    def _context(self, request: Request, caller: Caller) -> RequestContext | None:
        """Return the request's context, or None if it is to be passed on as it is."""
        gateway = self.gateway
        if request.headers.text(GATEWAY_HEADER) == "bypass":
            return None
        try:
            return RequestContext.of_request(gateway, request, caller)
        except errors.FedoraError as error:
            if gateway.settings.fedora_auth or not is_refusal(error):
                raise
        # This client may not read FEDORA_URL, but what it may read shows Fedora's release too.
        names = FedoraPath.requested(caller.target).resource.names
        paths = (FedoraPath(names[:end]) for end in range(len(names), 0, -1))
        if gateway.learn_release(caller.ask("HEAD", str(path)).headers for path in paths):
            return RequestContext.of_request(gateway, request, caller)
        if uploads.carries_bytes(request):
            uploads.note_upload_to_fedora(gateway, request, "not-asked")
        return None

    def _route(self, context: RequestContext) -> Response:
        if error := self.gateway.store_error():
            return without_store.answer(context, error)
        if name := transactions.transaction_to_end(context):
            return transactions.end(context, name)
        request, target = context.request, context.target
        key, is_snapshot = (target.part, request.method), bool(target.label)
        if context.fedora.keeps_labels and (*key, is_snapshot) in _LABEL_HANDLERS:
            return _LABEL_HANDLERS[(*key, is_snapshot)](context)
        if key in _HANDLERS and (request.is_read or not is_snapshot):
            return _HANDLERS[key](context)
        if uploads.carries_bytes(request) and not target.path.names:
            uploads.note_upload_to_fedora(self.gateway, request, "ambiguous-path")
        return tracking.pass_on(context)


def _kind(request: Request, context: RequestContext | None, response: Response) -> str:
    """Return the kind of request, for the metrics."""
    if not request.is_read:
        return "upload" if uploads.carries_bytes(request) else "write"
    if context and context.target.part in _KIND_OF_READ:
        return _KIND_OF_READ[context.target.part]
    is_file = any(name == "Content-Disposition" for name, _ in response.headers)
    return "download" if is_file else "read"


def _failure(request: Request, error: Exception) -> Response:
    """Return the answer for an error: plain text, as Fedora's own are, which applications log."""
    if isinstance(error, HTTPException):
        headers = [header for header in error.get_headers() if header[0] != "Content-Type"]
        return plain_text(error.code or 500, str(error.description), headers)
    if isinstance(error, OSError):
        error = errors.storage_error(error, "serve a request")
    status = _STATUS_BY_CODE.get(getattr(error, "code", "")) or next(
        status for kind, status in _STATUS_BY_KIND if isinstance(error, kind)
    )
    if status >= 500:
        log.error("%s %s: %s", request.method, loggable_path(request), printable(str(error)))
    return plain_text(status, f"filestore gateway: {printable(str(error))}")
