"""GET and HEAD of a binary or snapshot: our bytes, under Fedora's headers."""

import re
from collections.abc import Iterator

from werkzeug.exceptions import NotAcceptable, RequestedRangeNotSatisfiable

from filestore.bag.names import UNKNOWN_TYPE, is_mime_type
from filestore.errors import DamageError
from filestore.fedora.four import STUB_DIGESTS
from filestore.fedora.rdf import N_TRIPLES
from filestore.fedora.states import parse_state
from filestore.fs.digests import CHUNK, CheckedReader
from filestore.gateway import descriptions
from filestore.gateway.context import RequestContext, described_binary, linked_url
from filestore.gateway.upstream import Reply
from filestore.http.messages import Request, Response
from filestore.http.streaming import pieces_of
from filestore.reconcile.links import FileRef, type_in

# Jetty spells these its own way.
_RESPELLED = re.compile(
    r"(text/(plain|html|xml|json)|application/json);charset=(utf-8|iso-8859-1)", re.IGNORECASE
)


def download(context: RequestContext) -> Response:
    """Answer a GET or HEAD of a resource. Only a linked binary's answer is our own."""
    embeds = descriptions.embeds(context.request)
    with context.lock_object(shared=True):
        reply = context.send({"Accept-Encoding": "identity"} if embeds else None)
        if reply.status == 406:
            reply = _past_the_links_type(context, reply)
        url = linked_url(reply)
        if not url and embeds and "NonRDFSource" not in reply.headers.text("Link"):
            return descriptions.corrected(context, reply)
    file_ref = context.link(url)
    if not file_ref:
        if reply.status == 200 and reply.headers.text("Content-Length") == "0":
            _refuse_if_link_is_lost(context, reply)
        return reply.relayed()
    reply.close()
    return _answer(context, reply, file_ref, _served_type(reply, file_ref, url))


def _refuse_if_link_is_lost(context: RequestContext, reply: Reply) -> None:
    """Raise if this empty binary is a link that a change of type past the gateway erased."""
    if not (described_binary(reply) and context.is_stored):
        return
    reply.close()
    described = context.ask("GET", context.target.content / "fcr:metadata", N_TRIPLES)
    if described.status == 200:
        state = parse_state(context.target.path, described.data, None)
        if state.digests == STUB_DIGESTS:
            raise DamageError(
                f"{context.target.content} lost its link to a change of type in Fedora itself."
                " The bytes are in the store, and `filestore-migrate run` links them again."
            )


def _past_the_links_type(context: RequestContext, refusal: Reply) -> Reply:
    """Ask again after a 406, since Fedora 4 holds `Accept` against the type of the link."""
    accept = f"{context.request.headers.text('Accept')}, message/external-body"
    reply = context.send({"Accept": accept})
    if context.link(linked_url(reply)):
        return reply
    reply.close()
    return refusal


def _served_type(reply: Reply, link: FileRef, url: str | None) -> str:
    mime_type = descriptions.true_type(reply.headers.get("Content-Type", ""), link, type_in(url))
    if not is_mime_type(mime_type):
        return UNKNOWN_TYPE
    return mime_type.lower() if _RESPELLED.fullmatch(mime_type) else mime_type


def _answer(context: RequestContext, reply: Reply, link: FileRef, mime_type: str) -> Response:
    assert context.stored
    request, stored, size = context.request, context.stored, link.file.size
    is_get = request.method == "GET"
    if is_get and not context.target.label and not _is_acceptable(request, mime_type):
        raise NotAcceptable(f"The file is {mime_type}.")
    byte_range, range_header = None, request.headers.text("Range")
    if is_get and range_header.startswith("bytes"):
        byte_range = context.fedora.byte_range(range_header, size)
        if byte_range is None:
            raise RequestedRangeNotSatisfiable(size, description=f"The file has {size} bytes.")
    part = range(size) if byte_range is None else byte_range
    if len(part) < size and size > CHUNK:
        stored.refuse_unchecked_part()

    changes = {"Location": None, "Content-Location": None, "Content-Type": mime_type}
    changes["Content-Length"] = str(len(part))
    if disposition := reply.headers.text("Content-Disposition"):
        changes["Content-Disposition"] = re.sub(r"; size=0$", f"; size={size}", disposition)
    if is_get:
        changes["Cache-Control"] = "no-transform, must-revalidate, max-age=0"
    if byte_range is not None:
        changes["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    stream = stored.open_unbuffered(stored.bag(link.version).version, link.file)
    try:
        body = _body(stream, part, size) if is_get else b""
    except BaseException:
        stream.close()
        raise
    status = 200 if byte_range is None else 206
    return Response(status, reply.headers.forwarded(changes), body, stream.close)


def _is_acceptable(request: Request, mime_type: str) -> bool:
    bare = mime_type.partition(";")[0].lower()
    fitting = {"*/*", "*", f"{bare.partition('/')[0]}/*", bare}
    offers = (request.headers.text("Accept") or "*/*").lower().split(",")
    return any(offer.partition(";")[0].strip() in fitting for offer in offers)


def _body(stream: CheckedReader, part: range, size: int) -> bytes | Iterator[bytes]:
    """Return the body of a download, checked against its checksum where that can be done.

    A small file is checked before we answer. A large one, if whole, before its last bytes.
    """
    if size <= CHUNK:
        return stream.read()[part.start : part.stop]
    stream.seek(part.start)
    return pieces_of(stream, len(part))
