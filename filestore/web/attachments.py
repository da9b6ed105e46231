"""The downloads that are made on request: a search as CSV, the report, PREMIS and a tarred bag.

Each states its length, so that any client can tell when one is broken off.
"""

import io
import tempfile
from collections.abc import Callable, Iterable
from typing import IO

from flask import Response, request
from werkzeug.exceptions import Conflict
from werkzeug.wsgi import wrap_file

from filestore import times
from filestore.bag.names import disk_name
from filestore.bag.record import Version
from filestore.errors import FilestoreError
from filestore.exchange import bag_export, bag_stream
from filestore.http.streaming import broken_off_on_error
from filestore.inventory import formats, history, listing, search, structure
from filestore.inventory.events import events_of
from filestore.inventory.premis import premis_xml
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database
from filestore.inventory.updating import View
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.text import without_steering
from filestore.web.downloads import disposition
from filestore.web.report import report_on
from filestore.web.service import Service, UnknownError
from filestore.web.visitors import credential_needed, current_visitor

# Where a file lies on the server's disk is for the shell.
_CSV_FIELDS = (*listing.FILE_FIELDS, *(name for name in listing.LOCATION_FIELDS if name != "path"))


def safe_name(name: str) -> str:
    """Return a name that any system can give a file or folder, and that is not disguised."""
    return disk_name(without_steering(name))


def attachment(body: Iterable[bytes], length: int, name: str, content_type: str) -> Response:
    """Return a download of exactly `length` bytes, which is broken off if its body raises."""
    headers = {
        "Content-Disposition": disposition(name, "attachment"),
        "Content-Length": str(length),
        "Cache-Control": "private, no-store",
        "X-Accel-Buffering": "no",  # or nginx would spool it to its own disk
        "X-Content-Type-Options": "nosniff",
    }
    return Response(body, 200, headers, content_type=content_type, direct_passthrough=True)


def _text_attachment(
    write: Callable[[IO[str]], object], name: str, mime_type: str, encoding: str = "utf-8"
) -> Response:
    """Return a download of the text that `write` produces.

    It goes to a temporary file first, so that a slow client does not hold the index open.
    """
    text = io.TextIOWrapper(tempfile.TemporaryFile(), encoding, "backslashreplace", newline="")  # noqa: SIM115
    try:
        write(text)
        text.flush()
    except BaseException:
        text.close()
        raise
    file = text.detach()
    length = file.tell()
    file.seek(0)
    return attachment(wrap_file(request.environ, file), length, name, f"{mime_type}; charset=utf-8")


def complete_index(view: View) -> Database:
    """Return a view's database. Raise if it is incomplete: a download cannot carry a warning."""
    if view.gap:
        raise UnknownError(view.gap)
    return view.database


def send_csv(service: Service, query: search.Query) -> Response:
    """Send every match of a search, with the byte order mark by which Excel knows UTF-8."""
    places = {"root_path": service.root.path, "host": service.settings.host}
    with service.view() as view:
        rows = (
            listing.file_fields(match)
            | listing.location_fields(view.database, match, query.scope, **places)
            for match in search.find(complete_index(view), query)
        )
        return _text_attachment(
            lambda file: listing.write_csv(file, _CSV_FIELDS, rows),
            f"files-{times.now()[:10]}.csv",
            "text/csv",
            "utf-8-sig",
        )


def send_report(service: Service, collection: StoredObject | None = None) -> Response:
    """Send the report on the whole store, or on one collection or work."""
    scope = Scope(current_visitor().scope.public_only, collection.address if collection else None)
    subject = f"-{safe_name(collection.id)}" if collection else ""
    with service.view() as view:
        pieces = report_on(
            complete_index(view), service.root, service.replicas(view.database), scope
        )
        name = f"report{subject}-{times.now()[:10]}.html"
        return _text_attachment(lambda file: file.writelines(pieces), name, "text/html")


def send_premis(service: Service, stored: StoredObject, version: Version) -> Response:
    """Send an object's files and all its events, as PREMIS 3."""
    with service.view(records_only=True) as view:
        checks = history.checks_of(complete_index(view), stored.address)
        known = {
            file.sha256: formats.record_of(view.database, file.sha256) for file in version.files
        }
    xml = premis_xml(version.id, version.files, events_of(stored, checks), known)
    return attachment([xml], len(xml), f"{safe_name(version.id)}-premis.xml", "application/xml")


def send_bag(service: Service, stored: StoredObject, version: Version) -> Response:
    """Send a work and its members as one tarred bag.

    Known damage is refused before the first byte.
    """
    if not current_visitor().sees_restricted:
        with service.view() as view:
            has_restricted = structure.has_restricted(complete_index(view), stored.address)
            members = structure.without_restricted(view.database, version.members)
            has_restricted |= len(members) < len(version.members)
            has_restricted |= any(
                structure.has_restricted(view.database, locate(service.root, member).address)
                for member in members
            )
        if has_restricted:
            raise credential_needed("A bag holds the whole work, and some of that is restricted.")
    name = safe_name(version.id)
    try:
        plan = bag_export.plan_bag(service.root, stored, version, f"{name}.tar", with_members=True)
    except FilestoreError as error:
        if error.code == "broken-work":
            raise Conflict(f"No whole bag can be made. {error}") from error
        raise
    for part, part_version in plan.versions:
        for file in part_version.files:
            part.refuse_if_deleted(part_version, file)
            part.refuse_if_known_damaged(part_version, file)
    body = bag_stream.tar_pieces(plan, name) if request.method == "GET" else iter(())
    length = bag_stream.tar_length(plan, name)
    return attachment(broken_off_on_error(body), length, f"{name}.tar", "application/x-tar")
