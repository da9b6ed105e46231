"""The 307s: for an object's id, and for the URLs that Fedora used to answer."""

from typing import NamedTuple

from flask import Response, request
from werkzeug.exceptions import BadRequest, NotFound

from filestore.bag.record import File, Version, file_by_role
from filestore.errors import GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.reconcile.links import known_roles, origin_key
from filestore.reconcile.snapshots import recorded
from filestore.reconcile.tenants import tenancy_of
from filestore.store.address import url_of
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject, is_number
from filestore.web.service import Service


class OldLink(NamedTuple):
    """The stored file that a URL of Fedora's means."""

    binary: FedoraPath
    stored: StoredObject
    version: Version
    file: File


def requested_version() -> int | None:
    """Return the request's `version` parameter, or None. Raise if it is no number."""
    text = request.args.get("version")
    if text is not None and not (is_number(text) and len(text) < 13):
        raise BadRequest("The version must be a whole number, from 1.")
    return int(text) if text else None


def external(service: Service, object_id: str) -> Response:
    """Redirect from an object's id to its file, as Fedora does for external content."""
    stored = locate(service.root, object_id)
    version, _ = service.version(stored, requested_version())
    return _redirect(service, stored, version, stored.file(version, role=request.args.get("role")))


def old_link(service: Service, path: str) -> Response:
    """Redirect from a URL of Fedora's to the file that it means."""
    link = find_old_link(service, path)
    return _redirect(service, link.stored, link.version, link.file)


def find_old_link(service: Service, path: str, *, current: bool = False) -> OldLink:
    """Resolve the requested Fedora path from the bags alone, so that it outlives Fedora.

    With `current`, a snapshot's path gives its binary's current file.
    """
    # Fedora lists `;` as part of a name, though it read it as a parameter, and 4 read + as a space.
    raw = (request.environ.get("RAW_URI") or "").partition("/rest/")[2]
    as_listed = FedoraPath() / "rest" / path
    as_requested = FedoraPath.requested(f"/rest/{raw}", plus_is_space=True) if raw else as_listed
    if current:
        as_listed, as_requested = as_listed.resource, as_requested.resource
    try:
        return _old_link(service, as_listed)
    except NotFoundError as error:
        if isinstance(error, GoneError) or as_requested == as_listed:
            raise
    return _old_link(service, as_requested)


def _old_link(service: Service, path: FedoraPath) -> OldLink:
    """Find the stored file for one reading of a binary's or a snapshot's path."""
    binary, rest = path.resource, [name for name in path.service if name != "fcr:content"]
    if rest and (rest[0] != "fcr:versions" or len(rest) != 2):
        raise NotFound("Only a binary and its snapshots are answered here.")
    owner = layout.owner_of(binary)
    stored = locate(service.root, tenancy_of(service.root.path).id_of(owner))
    head, _ = service.version(stored, None)
    if rest and (snapshot := recorded(stored, binary).get(rest[1])):
        version, _ = service.version(stored, snapshot.link.version)
        stored.refuse_if_deleted(version, snapshot.link.file)
        return OldLink(binary, stored, version, snapshot.link.file)
    # The adapter names a binary after its role, and its files have no origin.
    role = binary.name if binary.parent == owner / "files" else None
    for earlier in stored.history():
        role = known_roles(earlier).get(binary.key, role)
    version = service.version(stored, _deposited_as(stored, rest[1]))[0] if rest else head
    file = file_by_role(version, role) if role else None
    if not file or origin_key(file) not in (None, binary.key):
        stored.refuse_if_last_deleted(
            version,
            lambda deleted: (
                origin_key(deleted) == binary.key if deleted.origin else deleted.role == role
            ),
        )
    if rest and not (file and not file.origin):
        raise NotFound("Fedora had no snapshot with that label.")
    # Another binary may have taken over the role of one that was deleted.
    if not file or (role != binary.name and origin_key(file) not in (None, binary.key)):
        raise NotFoundError(f"{stored.id} has no file that came from {binary}. Check the link.")
    stored.refuse_if_deleted(version, file)
    return OldLink(binary, stored, version, file)


def _deposited_as(stored: StoredObject, label: str) -> int:
    """Return the version that the adapter gave this label."""
    for name in stored.event_names():
        event = stored.read_note(name)
        if event.get("label") == label:
            return int(event["version"])
    number = label.removeprefix("version")
    if not (label.startswith("version") and is_number(number) and len(number) < 13):
        raise NotFound("Fedora had no snapshot with that label.")
    return int(number)


def _redirect(service: Service, stored: StoredObject, version: Version, file: File) -> Response:
    url = url_of(service.settings.host, stored.address, file.path, version.number)
    content_type = f'message/external-body; access-type=URL; URL="{url}"'
    return Response(
        status=307,
        headers={"Location": url, "Cache-Control": "no-cache"},
        content_type=content_type,
    )
