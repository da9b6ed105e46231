"""GET of `fcr:fixity`: the file is read from our disk, and reported on as Fedora would."""

import logging
import uuid

from flask import Response, request
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.digests import Content, measure_on_disk
from filestore.errors import DamageError
from filestore.fedora.rdf import PREMIS
from filestore.gateway import graphs
from filestore.gateway.descriptions import answer_with, checksum_urn, read_graph
from filestore.gateway.graphs import DIGEST, SIZE, A
from filestore.gateway.upstream import Reply
from filestore.gateway.visits import Visit, linked_url
from filestore.linking.links import Link
from filestore.store.objects import REPAIR_HINT
from filestore.text import printable

log = logging.getLogger("filestore")
_HAS_FIXITY, _OUTCOME = NamedNode(f"{PREMIS}hasFixity"), NamedNode(f"{PREMIS}hasEventOutcome")
_OF_A_DESCRIPTION = ("ETag", "Last-Modified", "X-State-Token", "Allow", "Accept-Patch", "Link")


def check_fixity(visit: Visit) -> Response:
    with visit.turn(shared=True):
        link = visit.link(linked_url(visit.ask("HEAD", visit.target.content)))
        if not link:
            return visit.relay(visit.send())
        reply = _reply_to_fill_in(visit)
    if reply.status != 200:
        return visit.relay(reply)
    # Its page for people would report success on nothing, so they get Turtle.
    syntax = graphs.syntax_of(reply.headers.get("Content-Type")) or RdfFormat.TURTLE
    frame = _frame(visit, reply, syntax)
    finding = next(each.object for each in frame if each.predicate == _HAS_FIXITY)
    assert isinstance(finding, NamedNode)
    answer = answer_with(reply, [*frame, *_found(visit, link, finding)], syntax)
    if not visit.fedora.keeps_link_in_type:
        for name in _OF_A_DESCRIPTION:
            del answer.headers[name]
    return answer


def _reply_to_fill_in(visit: Visit) -> Reply:
    """Fedora 6 would download the file for its own report, so its description stands in."""
    wanted = request.headers.get("Accept", "*/*")
    accept = {"Accept": "text/turtle" if "html" in wanted else wanted}
    if visit.fedora.keeps_link_in_type:
        return visit.site.upstream.ask("GET", visit.raw, accept)
    return visit.ask("GET", visit.target.path / "fcr:metadata", accept)


def _frame(visit: Visit, reply: Reply, syntax: RdfFormat) -> list[Triple]:
    """A report, less what was found."""
    triples = read_graph(reply.data, syntax)
    if visit.fedora.keeps_link_in_type:
        return [each for each in triples if each.predicate not in (_OUTCOME, DIGEST, SIZE)]
    binary = next(each.subject for each in triples if each.predicate == SIZE)
    finding = NamedNode(f"{graphs.text_of(binary)}/#{uuid.uuid4()}")
    kinds = (NamedNode(f"{PREMIS}{kind}") for kind in ("Fixity", "EventOutcomeDetail"))
    return [Triple(binary, _HAS_FIXITY, finding), *(Triple(finding, A, kind) for kind in kinds)]


def _found(visit: Visit, link: Link, finding: NamedNode) -> list[Triple]:
    fedora, file = visit.fedora, link.file
    # Fedora 4 reports only its own checksum; 6 also those that the sender gave.
    given = () if fedora.keeps_link_in_type else (file.origin or {}).get("checksums", ())
    algorithms = sorted({fedora.digest_algorithm, *given})
    content = _measure(visit, link, algorithms)
    urns = (checksum_urn(visit, each, content.digests[each]) for each in algorithms)
    faults = {"BAD_CHECKSUM": content.sha256 != file.sha256, "BAD_SIZE": content.size != file.size}
    outcomes = [name for name, is_so in faults.items() if is_so]
    if outcomes:
        log.error(
            "Fixity of %s: %s. %s", printable(str(visit.target.content)), outcomes, REPAIR_HINT
        )
    return [
        *(Triple(finding, _OUTCOME, Literal(outcome)) for outcome in outcomes or ["SUCCESS"]),
        *(Triple(finding, DIGEST, urn) for urn in urns),
        Triple(finding, SIZE, graphs.size_literal(content.size)),
    ]


def _measure(visit: Visit, link: Link, algorithms: list[str]) -> Content:
    assert visit.stored
    try:
        return measure_on_disk(link.on_disk(visit.stored), algorithms)
    except FileNotFoundError:
        raise DamageError(f"{link.on_disk(visit.stored)} is missing. {REPAIR_HINT}") from None
