"""The API for one file of an object: its history, and its deletion."""

from contextlib import suppress
from typing import Any

from flask import Response, jsonify, request
from werkzeug.exceptions import BadRequest

from filestore.adapter.files import Revision, revisions
from filestore.bag.names import ORIGINAL, check_role
from filestore.bag.record import Version
from filestore.errors import GoneError, NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.reconcile.snapshots import recorded
from filestore.store.address import url_of
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.web.redirects import find_old_link
from filestore.web.service import Service


def history(service: Service, object_id: str) -> Response:
    """Answer with every version of the file that has the requested role."""
    stored = locate(service.root, object_id)
    head, _ = service.version(stored, None)
    role = check_role(request.args.get("role", ORIGINAL))
    return history_response(service, stored, head, role)


def history_of_old_link(service: Service, path: str) -> Response:
    """Answer with the history of the file that a Fedora URL named, or named a snapshot of."""
    link = find_old_link(service, path)
    stored = link.stored
    head, _ = service.version(stored, None)
    current = find_old_link(service, path, current=True)
    role = current.file.role or ORIGINAL
    return history_response(service, stored, head, role, link.version.number, link.binary)


def history_response(
    service: Service,
    stored: StoredObject,
    head: Version,
    role: str,
    number: int | None = None,
    binary: FedoraPath | None = None,
) -> Response:
    """Answer with a file's history as JSON.

    Its `selected` is the revision that the object's version `number` held.
    """
    file_revisions = revisions(stored, head, role)

    def held_in(number: int) -> int | None:
        holding = (item for item in file_revisions if item.number <= number <= item.version.number)
        return next((item.number for item in holding), None)

    selected = held_in(number or head.number)
    if not selected:
        raise NotFoundError(f"That snapshot is not of the file that {head.id} has now.")
    snapshots = recorded(stored, binary).values() if binary else ()
    labels = {held_in(item.link.version): item.label for item in snapshots}
    response = jsonify(
        id=head.id,
        role=role,
        store=service.identify(),
        suspect=stored.is_suspect(),
        selected=selected,
        versions=[
            _entry(service, stored, item, labels.get(item.number)) for item in file_revisions
        ],
    )
    response.headers["Cache-Control"] = "no-store"
    return response


def _entry(
    service: Service, stored: StoredObject, revision: Revision, label: str | None
) -> dict[str, Any]:
    version, file = revision.version, revision.file
    return {
        "version": revision.number,
        "url": url_of(service.settings.host, stored.address, file.path, version.number),
        "path": f"{stored.address}/versions/{version.number}/{file.path}",
        "sha256": file.sha256,
        "size": file.size,
        "filename": file.name,
        "mime_type": file.mime_type,
        "created": revision.created,
        "label": label,
        "damaged": stored.is_known_damaged(version, file),
    }


def delete(service: Service, object_id: str, author: str | None) -> Response:
    """Withdraw an object or, given a role, delete one of its files."""
    # A mistyped `role`, or a `version`, must not take down more than was meant.
    if unknown := request.args.keys() - {"role", "message"}:
        raise BadRequest(f"DELETE takes role and message, but not {min(unknown)!r}. Leave it out.")
    if "If-Match" in request.headers:
        raise BadRequest("DELETE cannot be conditional. Leave out If-Match.")
    service.refuse_if_unmounted()
    role, message = request.args.get("role"), request.args.get("message")
    if role is not None:
        check_role(role)
    if not service.has_fedora():
        _refuse_if_unknown(service, object_id, role)
    if role is None:
        service.adapter.delete(object_id, author=author, message=message)
    else:
        service.adapter.delete_file(object_id, role, author=author, message=message)
    return Response(status=204)


def _refuse_if_unknown(service: Service, object_id: str, role: str | None) -> None:
    """Raise if the object or file never existed, so that a mistyped takedown does not look done.

    One that is already withdrawn or deleted is no error.
    """
    stored = locate(service.root, object_id)
    with suppress(GoneError):
        head, _ = service.version(stored, None)
        if role:
            stored.file(head, role=role)
