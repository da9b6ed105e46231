"""The 307s: for an object's id, and for the URLs that Fedora used to answer."""

from flask import Response, request
from werkzeug.exceptions import BadRequest, NotFound

from filestore.address import url_of
from filestore.bag.record import File, Version
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.linking.links import Link, label_of, origin_key
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject, is_number
from filestore.web.service import Service


def asked_version() -> int | None:
    text = request.args.get("version")
    if text is not None and not (is_number(text) and len(text) < 13):
        raise BadRequest("The version must be a whole number, from 1.")
    return int(text) if text else None


def external(service: Service, object_id: str) -> Response:
    stored = locate(service.root, object_id)
    version, _ = service.version(stored, asked_version())
    return _redirect(service, stored, version, version.file(role=request.args.get("role")))


def old_link(service: Service, path: str) -> Response:
    """Answered from the bags alone, so that it outlives Fedora."""
    name, _, label = path.removesuffix("/fcr:content").partition("/fcr:versions/")
    binary = FedoraPath() / "rest" / name
    owner = layout.owner_of(binary)
    stored = locate(service.root, layout.id_of(owner))
    head, _ = service.version(stored, None)
    # The adapter names a binary after its role.
    role = binary.name if binary.parent == owner / "files" else str(binary)
    labelled = None
    for version in stored.history():
        for file in version.files:
            if origin_key(file) == binary.key:
                role = file.role or role
                if label and label_of(file) == label and (not labelled or labelled.file != file):
                    labelled = Link(version.number, file)
    if not label:
        return _redirect(service, stored, head, head.file(role=role))
    number = labelled.version if labelled else _deposited_as(stored, label)
    version, _ = service.version(stored, number)
    file = version.file(role=role)
    if not labelled and file.origin:
        raise NotFound("Fedora had no snapshot with that label.")
    return _redirect(service, stored, version, file)


def _deposited_as(stored: StoredObject, label: str) -> int:
    """The version that the adapter gave this label."""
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
