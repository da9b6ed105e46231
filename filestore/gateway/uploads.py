"""PUT and POST of bytes: into a bag first, and then Fedora gets the link."""

import logging
import re
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from werkzeug.exceptions import Conflict

from filestore import times
from filestore.bag.names import is_mime_type
from filestore.bag.record import File
from filestore.errors import DamageError, FedoraError, FilestoreError
from filestore.fedora.server import CONDITIONS
from filestore.fs.digests import Content, check_promise
from filestore.gateway import descriptions, graphs, permission, tracking
from filestore.gateway.context import UNCONDITIONAL, RequestContext, described_binary
from filestore.gateway.metrics import REASONS
from filestore.gateway.shared import Gateway
from filestore.gateway.upstream import Reply
from filestore.http.connection import loggable_path
from filestore.http.messages import Changes, Request, Response
from filestore.reconcile import flags
from filestore.reconcile.files import FilePlan, from_header
from filestore.reconcile.writes import finish_upload, refuse_takedown, store_upload
from filestore.store.staging import Staging, staging_in

log = logging.getLogger("filestore")
_PLAIN_SLUG = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9_.-]{0,199}")
_NOT_A_FILE = re.compile("ExternalContent|Container>|ArchivalGroup|#(RDFSource|Resource)>")
# After so many seconds, Fedora's permission to write is asked for again.
_STALE_SECONDS = 1.0


@dataclass(frozen=True)
class _Upload:
    """Bytes that have arrived in staging."""

    staging: Staging
    content: Content
    #: The algorithms that Fedora's description would list.
    checksums: tuple[str, ...]


def upload(context: RequestContext) -> Response:
    """Answer a PUT or POST. A file goes into the store, and anything else is passed on."""
    request = context.request
    if not _makes_a_binary(context):
        return tracking.pass_on(context)
    places = [context] if request.method == "PUT" else _new_places(context)
    if reason := _reason_against(context) or _reason_against_places(places):
        return _pass_to_fedora(context, reason)
    try:
        refusal = permission.refusal(context, request.method)
    except FedoraError as error:
        if error.code != "fedora-refused":
            raise
        return _pass_to_fedora(context, "not-asked")
    if refusal := refusal or _failed_condition(context):
        return refusal.relayed()
    if linked := places[-1].linked:
        refuse_takedown(linked)  # spare the client a needless upload
    asked = time.monotonic()
    with staging_in(context.gateway.root) as staging:
        received = _receive(context, staging)
        is_stale = time.monotonic() - asked > _STALE_SECONDS
        if is_stale and (refusal := permission.refusal(context, request.method)):
            return refusal.relayed()
        for place in places:
            with place.lock_object():
                if place is not places[-1] and not _is_free(place):
                    continue
                if refusal := _failed_condition(context):
                    return refusal.relayed()
                return _answer(place, _store_and_link(place, received))
    raise AssertionError("the last place is always taken")


def carries_bytes(request: Request) -> bool:
    """Whether a request's own headers show that it uploads a file, and not RDF or a link."""
    has_type = "Content-Type" in request.headers
    is_rdf = graphs.is_rdf_to_fedora(request.headers.text("Content-Type"))
    return _may_be_a_file(request) and not is_rdf and (has_type or request.body.size != 0)


def is_for_the_store(context: RequestContext) -> bool:
    """Whether this request is an upload that belongs in the store. The store is not consulted."""
    path, base = context.target.path, context.fedora.base
    is_inside = path == base or path.is_inside(base)
    return is_inside and _makes_a_binary(context) and not _reason_against(context)


def note_upload_to_fedora(gateway: Gateway, request: Request, reason: str) -> None:
    """Log, count and record an upload whose bytes go into Fedora. `reason` is one of REASONS."""
    gateway.metrics.count_upload_to_fedora(reason)
    with suppress(FilestoreError):  # a store that cannot be written must not stop this upload
        flags.note_uncopied_upload(gateway.root)
    log.warning(
        "%s %s goes into Fedora, since %s.", request.method, loggable_path(request), REASONS[reason]
    )


def _pass_to_fedora(context: RequestContext, reason: str) -> Response:
    if context.request.method == "PUT":
        permission.wait_for_binary(context)
    response = tracking.pass_on(context)
    if response.status < 300:
        note_upload_to_fedora(context.gateway, context.request, reason)
    return response


def _may_be_a_file(request: Request) -> bool:
    headers = request.headers
    return (
        request.method in ("PUT", "POST")
        and not headers.text("Content-Type").lower().startswith("message/external-body")
        and "Content-Location" not in headers
        and not _NOT_A_FILE.search(headers.text("Link"))
    )


def _makes_a_binary(context: RequestContext) -> bool:
    """Whether Fedora would keep the request's body as a file. It does so with some RDF too."""
    request = context.request
    if not _may_be_a_file(request) or context.target.label:
        return False
    if carries_bytes(request):
        return True
    if request.method == "PUT":
        existing = context.ask("HEAD", context.target.content)
        if existing.status not in (404, 410):  # from 6.5, a PUT may overwrite a tombstone
            return bool(described_binary(existing))
    return context.fedora.is_declared_binary(request.headers)


def _reason_against(context: RequestContext) -> str | None:
    """Why this upload cannot go into the store, as a key of REASONS."""
    if not context.gateway.settings.external_files:
        return "external-files-off"
    if context.transaction:
        return "transaction"
    if not is_mime_type(context.request.headers.text("Content-Type")):
        return "no-type"
    if _promised_digests(context) is None:
        return "digest"
    slug = context.request.headers.text("Slug") if context.request.method == "POST" else ""
    return "ambiguous-path" if slug and not _PLAIN_SLUG.fullmatch(slug) else None


def _reason_against_places(places: list[RequestContext]) -> str | None:
    for place in places:
        if not place.stored:
            return "outside"
        if place.stored.is_purged():
            return "purged"
    return None


def _promised_digests(context: RequestContext) -> dict[str, str] | None:
    """Return the checksums in the Digest header.

    None if Fedora will refuse it, in its own words.
    """
    offers = filter(None, context.request.headers.text("Digest").split(","))
    pairs, names = [offer.partition("=") for offer in offers], context.fedora.digest_names
    if not all(name.strip().lower() in names and digest.strip() for name, _, digest in pairs):
        return None
    return {names[name.strip().lower()]: digest.strip() for name, _, digest in pairs}


def _new_places(container: RequestContext) -> list[RequestContext]:
    """Return where a POST may put its file.

    We name it as Fedora would: the path decides the object.
    """
    names = [
        container.request.headers.text("Slug"),
        container.fedora.minted_name(str(uuid.uuid4())),
    ]
    return [container.at(container.target.path / name) for name in names if name]


def _is_free(place: RequestContext) -> bool:
    """Whether Fedora has nothing at the path that a Slug asks for."""
    status = place.ask("HEAD", place.target.path).status
    if status in (401, 403):
        # A client that may append but not read can still try to create it.
        only_if_new = {**UNCONDITIONAL, "Slug": None, "If-None-Match": "*"}
        return not permission.refusal(place, "PUT", only_if_new)
    return status == 404


def _conditions(context: RequestContext) -> Changes:
    """Changes to the request's conditions, so that Fedora judges them as of the upload's start."""
    request = context.request
    if request.method == "POST":
        return UNCONDITIONAL
    return context.fedora.conditions_as_of(
        request.arrived, request.headers, lambda: context.ask("HEAD", context.target.path).status
    )


def _failed_condition(context: RequestContext) -> Reply | None:
    request = context.request
    if request.method == "POST" or not any(name in request.headers for name in CONDITIONS):
        return None
    return permission.failed_condition(context, _conditions(context))


def _receive(context: RequestContext, staging: Staging) -> _Upload:
    promised, body = _promised_digests(context) or {}, context.request.body
    checksums = tuple(sorted({context.fedora.digest_algorithm, *promised}))
    content = staging.receive(body, body.size, also={"sha1", *checksums})
    try:
        check_promise(content, None, promised)
    except DamageError as error:
        raise Conflict(f"Checksum Mismatch. {error}") from None
    return _Upload(staging, content, checksums)


def _store_and_link(context: RequestContext, upload: _Upload) -> Reply:
    """Commit the file, and then give Fedora its link. If Fedora refuses, the store goes back."""
    linked, path = context.linked, context.target.path
    assert linked
    describe = partial(_as_file, context, upload)
    file_ref = store_upload(linked, upload.staging, path, describe, context.author)
    url = file_ref.url(linked.halves.host, linked.stored)
    reply = context.send(_link_headers(context, url, file_ref.file.mime_type), b"", "PUT")
    finish_upload(linked, path, is_accepted=reply.status < 300)
    context.gateway.reconciler.borrow_credentials(linked)
    if reply.status < 300:
        context.gateway.metrics.count_stored(upload.content.size)
    context.fedora.check_link_was_taken(url, reply)
    return reply


def _as_file(context: RequestContext, upload: _Upload, plan: FilePlan) -> File:
    """Return the upload's record, but for its role and its path in the bag."""
    content, headers = upload.content, context.request.headers
    return File(
        name=from_header(context.fedora.filename_in(headers.text("Content-Disposition"))),
        path="",
        role=None,
        mime_type=headers["Content-Type"],
        size=content.size,
        sha256=content.sha256,
        modified=times.now(),
        digests={name: digest for name, digest in content.digests.items() if name != "sha256"},
        origin=plan.origin(context.target.path, content.digests, upload.checksums),
    )


def _link_headers(context: RequestContext, url: str, mime_type: str) -> Changes:
    """Return the changes that turn the client's upload into a PUT of the link."""
    dropped = dict.fromkeys(("Content-Type", "Digest", "Slug"))
    return {**dropped, **_conditions(context), **context.fedora.external_headers(url, mime_type)}


def _answer(context: RequestContext, reply: Reply) -> Response:
    is_description = "return=representation" in context.request.headers.text("Prefer")
    is_description &= reply.headers.text("Content-Type") != "text/plain"
    response = descriptions.corrected(context, reply) if is_description else reply.relayed()
    return response.changed({"Content-Location": None})
