"""GET of `fcr:fixity`: the file is read from our disk, and reported on as Fedora would."""

import logging
import uuid

from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.errors import DamageError
from filestore.fedora.rdf import PREMIS
from filestore.fs.digests import Content, measure_on_disk
from filestore.gateway import graphs
from filestore.gateway.context import RequestContext, linked_url
from filestore.gateway.descriptions import read_graph, rewritten_type
from filestore.gateway.graphs import DIGEST, SIZE, A
from filestore.http.messages import Response
from filestore.reconcile.links import FileRef
from filestore.store.objects import REPAIR_HINT
from filestore.text import printable

log = logging.getLogger("filestore")
_HAS_FIXITY, _OUTCOME = NamedNode(f"{PREMIS}hasFixity"), NamedNode(f"{PREMIS}hasEventOutcome")


def check_fixity(context: RequestContext) -> Response:
    """Answer a GET of `fcr:fixity`. A linked file is read and checked by us."""
    target, fedora = context.target, context.fedora
    accept_header = context.request.headers.text("Accept") or "*/*"
    with context.lock_object(shared=True):
        file_ref = context.link(linked_url(context.ask("HEAD", target.content)))
        if not file_ref:
            return context.send().relayed()
        # Its page for people would report success on nothing, so they get Turtle.
        accept = {"Accept": "text/turtle" if "html" in accept_header else accept_header}
        reply = context.ask("GET", fedora.fixity_template(target.path, target.content), accept)
    if reply.status != 200:
        return reply.relayed()
    syntax = graphs.syntax_of(reply.headers.get("Content-Type")) or RdfFormat.TURTLE
    frame = _frame(read_graph(reply.data, syntax))
    finding = next(triple.object for triple in frame if triple.predicate == _HAS_FIXITY)
    assert isinstance(finding, NamedNode)
    report = graphs.write([*frame, *_findings(context, file_ref, finding)], syntax)
    changes = dict.fromkeys(fedora.headers_not_in_fixity)
    return reply.with_body(report, {**changes, **rewritten_type(syntax)})


def _frame(template: list[Triple]) -> list[Triple]:
    """Return a report with no findings yet, from Fedora's own report or from a description."""
    if any(triple.predicate == _HAS_FIXITY for triple in template):
        return [triple for triple in template if triple.predicate not in (_OUTCOME, DIGEST, SIZE)]
    binary = next(triple.subject for triple in template if triple.predicate == SIZE)
    finding = NamedNode(f"{graphs.text_of(binary)}/#{uuid.uuid4()}")
    kinds = (NamedNode(f"{PREMIS}{kind}") for kind in ("Fixity", "EventOutcomeDetail"))
    return [Triple(binary, _HAS_FIXITY, finding), *(Triple(finding, A, kind) for kind in kinds)]


def _findings(context: RequestContext, link: FileRef, finding: NamedNode) -> list[Triple]:
    fedora, file = context.fedora, link.file
    algorithms = fedora.fixity_algorithms((file.origin or {}).get("checksums", ()))
    content = _measure(context, link, algorithms)
    urns = (NamedNode(fedora.checksum_urn(name, content.digests[name])) for name in algorithms)
    faults = {"BAD_CHECKSUM": content.sha256 != file.sha256, "BAD_SIZE": content.size != file.size}
    outcomes = [name for name, is_so in faults.items() if is_so]
    if outcomes:
        log.error(
            "Fixity of %s: %s. %s", printable(str(context.target.content)), outcomes, REPAIR_HINT
        )
    return [
        *(Triple(finding, _OUTCOME, Literal(outcome)) for outcome in outcomes or ["SUCCESS"]),
        *(Triple(finding, DIGEST, urn) for urn in urns),
        Triple(finding, SIZE, graphs.size_literal(content.size)),
    ]


def _measure(context: RequestContext, link: FileRef, algorithms: list[str]) -> Content:
    assert context.stored
    try:
        return measure_on_disk(link.on_disk(context.stored), algorithms)
    except FileNotFoundError:
        raise DamageError(f"{link.on_disk(context.stored)} is missing. {REPAIR_HINT}") from None
