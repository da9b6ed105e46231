"""The URL map. Every route passes the guard, unless it is named here as open."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from flask import Blueprint, Flask, Response, request
from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter

from filestore.errors import FilestoreError
from filestore.fs import disk
from filestore.inputs.config import Settings
from filestore.web import downloads, files, monitoring, objects, pages, redirects, uploads
from filestore.web.access import Guard
from filestore.web.page_routes import add_page_routes
from filestore.web.refusals import refusal
from filestore.web.service import Service

_EXPOSED = (
    "Accept-Ranges, Content-Disposition, Content-Length, Content-Range, ETag, Location, Repr-Digest"
)
_ALLOWED = (
    "Authorization, Content-Digest, Content-Disposition, Content-Type, If-Match, If-None-Match,"
    " If-Range, Range"
)


class _Location(BaseConverter):
    """A path that begins with a pair tree, so that it takes no route from a host application."""

    regex = "(?:[^/]{2}/){4}.+"
    part_isolating = False


class _Anything(BaseConverter):
    regex = "[\\s\\S]+"
    part_isolating = False


def build_app(settings: Settings) -> Flask:
    """Return a Flask application that serves the store and nothing else."""
    app = Flask("filestore.web", static_folder=None)
    app.url_map.merge_slashes = False
    register(app, Service(settings), "", home="/")
    app.register_error_handler(HTTPException, refusal)
    return app


def register(app: Flask, service: Service, prefix: str, home: str = "/overview") -> None:
    """Add every route to `app` under `prefix`, with the overview page at `home`."""
    guard = Guard(service.settings)
    if service.settings.write_credentials:
        _ = service.adapter  # a wrong setting is an error now, and not at the first deposit
    blueprint = Blueprint("filestore", __name__, template_folder="templates")

    def readable(view: Callable[..., Any], signed_as: str | None = None) -> Callable[..., Any]:
        def guarded(**arguments: str) -> Any:
            guard.check_read(request, arguments.get("location", signed_as))
            return view(service, **arguments)

        return guarded

    def writable(view: Callable[[Service, str, str | None], Response]) -> Callable[..., Response]:
        return lambda object_id: view(service, object_id, guard.check_write(request))

    add = partial(blueprint.add_url_rule, merge_slashes=False)
    binaries, one_object = service.files_path, f"{prefix}/objects/<filestore_id:object_id>"
    add(f"{binaries}/<filestore_location:location>", "file", readable(downloads.download))
    add(f"{binaries}/store-id", "identity", readable(monitoring.identity, "store-id"))
    add(f"{prefix}/external/<filestore_id:object_id>", "external", readable(redirects.external))
    add(f"{prefix}/rest/<filestore_id:path>", "old_link", readable(_old_link))
    add(f"{prefix}{home}", "overview", readable(pages.show_overview))
    add(f"{prefix}/objects", "lookup", readable(pages.lookup))
    add(one_object, "object", readable(_object))
    add(one_object, "deposit", writable(uploads.deposit), methods=["PUT"])
    add(one_object, "add", writable(uploads.add), methods=["POST"])
    add(one_object, "delete", writable(files.delete), methods=["DELETE"])
    add(f"{prefix}/damage", "damage", readable(pages.show_damage))
    add(f"{prefix}/metrics", "metrics", readable(monitoring.metrics))
    add(f"{prefix}/openapi.json", "openapi", readable(_openapi))
    add(f"{prefix}/health", "health", lambda: monitoring.health(service))
    add_page_routes(blueprint, service, guard, prefix)
    for kind in (FilestoreError, OSError, HTTPException):
        blueprint.register_error_handler(kind, refusal)
    if service.settings.cors_origins:
        blueprint.after_request(partial(_allow_origin, service.settings))
    app.url_map.converters.update(filestore_location=_Location, filestore_id=_Anything)
    app.register_blueprint(blueprint)


def _object(service: Service, object_id: str) -> Response:
    view = files.history if "history" in request.args else objects.show_object
    return view(service, object_id)


def _old_link(service: Service, path: str) -> Response:
    view = files.history_of_old_link if "history" in request.args else redirects.old_link
    return view(service, path)


def _openapi(service: Service) -> Response:
    return Response(
        disk.read_file(f"{os.path.dirname(__file__)}/openapi.json"), mimetype="application/json"
    )


def _allow_origin(settings: Settings, response: Response) -> Response:
    origin, allowed = request.headers.get("Origin"), settings.cors_origins
    response.vary.add("Origin")
    if origin and ("*" in allowed or origin in allowed):
        response.headers["Access-Control-Allow-Origin"] = "*" if "*" in allowed else origin
        response.headers["Access-Control-Expose-Headers"] = _EXPOSED
        if request.method == "OPTIONS":
            response.headers["Access-Control-Allow-Methods"] = "GET, HEAD, PUT"
            response.headers["Access-Control-Allow-Headers"] = _ALLOWED
    return response
