"""The pages, and an object as JSON."""

from dataclasses import asdict
from typing import Any

from flask import Response, jsonify, make_response, redirect, render_template, request, url_for
from werkzeug.wrappers import Response as BaseResponse

from filestore.address import url_of
from filestore.bag.record import Version, plain, with_role
from filestore.inventory.events import events_of
from filestore.inventory.index import STORE, index_path, read_index
from filestore.names import ORIGINAL
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.text import byte_size
from filestore.web.redirects import asked_version
from filestore.web.service import Service

_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self';"
    " frame-ancestors 'none'"
)
_VERSIONS_SHOWN = 25
_FILES_SHOWN = 500


def wants_html() -> bool:
    return request.accept_mimetypes.best_match(["application/json", "text/html"]) == "text/html"


def page(template: str, status: int = 200, **values: Any) -> Response:
    html = render_template(f"filestore/{template}.html", byte_size=byte_size, **values)
    # A name that was not UTF-8 holds lone surrogates.
    response = make_response(html.encode(errors="replace"), status)
    response.headers.update(
        {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"}
    )
    return response


def overview(service: Service) -> Response:
    return page("overview", overview=service.overview())


def lookup(service: Service) -> BaseResponse:
    """The search form's target. An id such as `..` cannot stand in a path, so it is shown here."""
    object_id = request.args.get("id", "").strip()
    if not object_id:
        return redirect(url_for(".overview"))
    if {"", ".", ".."} & set(object_id.split("/")):
        return show_object(service, object_id)
    return redirect(url_for(".object", object_id=object_id), 303)


def show_object(service: Service, object_id: str) -> Response:
    stored = locate(service.root, object_id)
    version, _ = service.version(stored, asked_version())
    with read_index(index_path(service.settings, service.root)) as index:
        row = index.row(STORE, stored.address)
    events, newest = events_of(stored, row), stored.newest_number()
    if request.accept_mimetypes.best_match(["text/html", "application/json"]) == "application/json":
        response = jsonify(
            _as_json(service, stored, version) | {"events": list(map(asdict, events))}
        )
        if original := with_role(version, ORIGINAL):
            response.set_etag(original.sha256)
    else:
        top = min(newest, version.number + _VERSIONS_SHOWN // 2)
        shown = [
            stored.bag(number).version for number in range(top, max(top - _VERSIONS_SHOWN, 0), -1)
        ]
        response = page(
            "object",
            version=version,
            newest=newest,
            history=shown,
            events=events[::-1][:100],
            row=row,
            files_shown=_FILES_SHOWN,
            link=lambda each, file: service.local_url(stored, each, file),
        )
    response.vary.add("Accept")
    return response


def _as_json(service: Service, stored: StoredObject, version: Version) -> dict[str, Any]:
    host, record = service.settings.host, plain(version)
    record["files"] = [
        vars(file) | {"url": url_of(host, stored.address, file.path, version.number)}
        for file in version.files
    ]
    record["version"] = record.pop("number")
    record["versions"] = [
        {
            "version": each.number,
            "created": each.created,
            "author": each.author,
            "message": each.message,
            "withdrawn": each.withdrawn,
        }
        for each in stored.history()
    ]
    return record
