"""GET and HEAD of a binary or snapshot: our bytes, under Fedora's headers."""

import re
from collections.abc import Iterator

from flask import Response, request
from werkzeug.exceptions import NotAcceptable, RequestedRangeNotSatisfiable

from filestore.digests import CHUNK, CheckedReader
from filestore.errors import DamageError
from filestore.fedora.four import STUB_DIGESTS
from filestore.fedora.rdf import N_TRIPLES
from filestore.fedora.states import parse_state
from filestore.gateway import descriptions
from filestore.gateway.upstream import Reply, answer_like
from filestore.gateway.visits import Visit, described_binary, linked_url
from filestore.http.streaming import pieces_of
from filestore.linking.links import Link, type_in
from filestore.names import UNKNOWN_TYPE, is_mime_type

_RANGE = re.compile(r"bytes\s*=\s*(\d{0,18})\s*-\s*(\d{0,18})")
# Jetty spells these its own way.
_RESPELLED = re.compile(
    r"(text/(plain|html|xml|json)|application/json);charset=(utf-8|iso-8859-1)", re.IGNORECASE
)


def download(visit: Visit) -> Response:
    with visit.turn(shared=True):
        reply = visit.send({"Accept-Encoding": "identity"} if descriptions.embeds() else None)
        if reply.status == 406:
            reply = _past_the_links_type(visit, reply)
        url = linked_url(reply)
        if (
            not url
            and descriptions.embeds()
            and "NonRDFSource" not in reply.headers.get("Link", "")
        ):
            return descriptions.corrected(visit, reply)
    link = visit.link(url) if url else None
    if not link:
        if reply.status == 200 and reply.headers.get("Content-Length") == "0":
            _refuse_if_link_is_lost(visit, reply)
        return visit.relay(reply)
    visit.site.upstream.read(reply)
    return _answer(visit, reply, link, _served_type(reply, link, url))


def _refuse_if_link_is_lost(visit: Visit, reply: Reply) -> None:
    """A change of type that went past the gateway leaves only the link's empty body."""
    if not (described_binary(reply) and visit.is_stored):
        return
    visit.site.upstream.read(reply)
    described = visit.ask("GET", visit.target.content / "fcr:metadata", N_TRIPLES)
    if described.status == 200:
        state = parse_state(visit.target.path, described.data, None)
        if state.digests == STUB_DIGESTS:
            raise DamageError(
                f"{visit.target.content} lost its link when its type was changed in Fedora itself."
                " The bytes are in the store, and `filestore-migrate run` links them again."
            )


def _past_the_links_type(visit: Visit, refusal: Reply) -> Reply:
    """Fedora 4 holds `Accept` against message/external-body. We hold it against the true type."""
    visit.site.upstream.read(refusal)
    accept = f"{request.headers.get('Accept', '')}, message/external-body"
    reply = visit.send({"Accept": accept})
    if visit.link(linked_url(reply)):
        return reply
    reply.close()
    reply.release_conn()
    return refusal


def _served_type(reply: Reply, link: Link, url: str | None) -> str:
    mime_type = descriptions.true_type(reply.headers.get("Content-Type", ""), link, type_in(url))
    if not is_mime_type(mime_type):
        return UNKNOWN_TYPE
    return mime_type.lower() if _RESPELLED.fullmatch(mime_type) else mime_type


def _answer(visit: Visit, reply: Reply, link: Link, mime_type: str) -> Response:
    assert visit.stored
    size, is_get = link.file.size, request.method == "GET"
    if is_get and not visit.target.label and not _is_acceptable(mime_type):
        raise NotAcceptable(f"The file is {mime_type}.")
    wanted = _wanted_part(size) if is_get else None
    part = range(size) if wanted is None else wanted
    if len(part) < size and size > CHUNK:
        visit.stored.refuse_unchecked_part()
    stream = visit.stored.open_unbuffered(visit.stored.bag(link.version).version, link.file)
    try:
        body = _body(stream, part, size) if is_get else iter(())
    except BaseException:
        stream.close()
        raise
    answer = answer_like(reply, body, 200 if wanted is None else 206)
    answer.call_on_close(stream.close)

    headers = answer.headers
    del headers["Location"], headers["Content-Location"]
    headers["Content-Type"], headers["Content-Length"] = mime_type, len(part)
    if disposition := headers.get("Content-Disposition"):
        headers["Content-Disposition"] = re.sub(r"; size=0$", f"; size={size}", disposition)
    if is_get:
        headers["Cache-Control"] = "no-transform, must-revalidate, max-age=0"
    if wanted is not None:
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    return answer


def _is_acceptable(mime_type: str) -> bool:
    bare = mime_type.partition(";")[0].lower()
    fitting = {"*/*", "*", f"{bare.partition('/')[0]}/*", bare}
    offers = (request.headers.get("Accept") or "*/*").lower().split(",")
    return any(offer.partition(";")[0].strip() in fitting for offer in offers)


def _wanted_part(size: int) -> range | None:
    """By Fedora's rules, and not RFC 9110's: to it, `-9` is the first ten bytes."""
    header = request.headers.get("Range", "")
    if not header.startswith("bytes"):
        return None
    match = _RANGE.fullmatch(header)
    first, last = match.groups() if match else ("", "")
    start, end = int(first or 0), int(last) if last else None
    if start > size or (end is not None and not start <= end <= size):
        raise RequestedRangeNotSatisfiable(size, description=f"The file has {size} bytes.")
    return range(start, size if end is None else min(end + 1, size))


def _body(stream: CheckedReader, part: range, size: int) -> Iterator[bytes]:
    """A small file is checked before we answer. A large one, if whole, before its last bytes."""
    if size <= CHUNK:
        return iter([stream.read()[part.start : part.stop]])
    stream.seek(part.start)
    return pieces_of(stream, len(part))
