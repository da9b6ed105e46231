"""Fedora 4's snapshots: their true dates, and making, restoring and deleting one."""

from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.errors import FedoraError
from filestore.fedora.rdf import FEDORA, N_TRIPLES
from filestore.fedora.states import state_path
from filestore.gateway import containers, graphs, tracking
from filestore.gateway.bodies import whole_body
from filestore.gateway.context import UNCONDITIONAL, RequestContext, described_binary, linked_url
from filestore.gateway.descriptions import answer_with, own_triples, read_graph
from filestore.gateway.graphs import SIZE, XSD, A, text_of
from filestore.http.messages import Response
from filestore.reconcile import snapshots
from filestore.reconcile.marks import CHANGE, DELETE, RESTORE
from filestore.reconcile.writes import left_to_the_background, reconcile_binary

_CREATED, _LABEL = NamedNode(f"{FEDORA}created"), NamedNode(f"{FEDORA}hasVersionLabel")


def list_snapshots(context: RequestContext) -> Response:
    """Answer a GET of `fcr:versions`, with the true date of each snapshot."""
    with context.lock_object(shared=True):
        reply = context.send({"Accept-Encoding": "identity"})
        syntax = graphs.syntax_of(reply.headers.get("Content-Type"))
        if not (context.stored and context.is_stored and syntax and reply.status == 200):
            return reply.relayed()
        known = snapshots.recorded(context.stored, context.path_in_store)
    if not known:
        return reply.relayed()
    triples = read_graph(reply.data, syntax)
    dates = {
        triple.subject: Literal(known[label].date, datatype=NamedNode(f"{XSD}dateTime"))
        for triple in triples
        if triple.predicate == _LABEL and (label := text_of(triple.object)) in known
    }
    dated = [
        Triple(triple.subject, _CREATED, dates[triple.subject])
        if triple.predicate == _CREATED and triple.subject in dates
        else triple
        for triple in triples
    ]
    return answer_with(reply, reply.data, syntax, triples, dated)


def make_or_delete(context: RequestContext) -> Response:
    """Make or delete a snapshot. It holds the link, so the store only notes that it is there."""
    body, path, label = whole_body(context.request), context.target.path, context.target.label
    if not described_binary(context.ask("HEAD", context.target.content.resource)):
        return context.send(body=body).relayed()  # a container's snapshots are not kept
    kind, written = (DELETE, state_path(path, label)) if label else (CHANGE, path)
    tracked = tracking.begin(context, kind, concerns_files=True, at=written)
    with context.lock_object():
        reply = context.send(body=body)
        if tracking.note_reply(context, tracked, reply) and not context.transaction:
            reconcile_binary(context.linked, path)
        return reply.relayed()


def restore(context: RequestContext) -> Response:
    """Answer a PATCH of a snapshot, which makes it the current state."""
    if not described_binary(context.ask("HEAD", context.target.content.resource)):
        return containers.change_all_inside(context)
    body, linked = whole_body(context.request), context.linked
    tracked = tracking.begin(context, RESTORE, concerns_files=True)
    with context.lock_object():
        reply = context.send(body=body)
        is_done = tracking.note_reply(context, tracked, reply) and not context.transaction
        if is_done and linked and context.is_stored:
            with left_to_the_background(linked):
                _bring_back_description(context)
            reconcile_binary(linked, context.target.path)
        return reply.relayed()


def _bring_back_description(context: RequestContext) -> None:
    """Restore a relinked snapshot's own description, in place of that of the relinking's day."""
    place = context.target.path / "fcr:metadata"
    file_ref = context.link(linked_url(context.ask("HEAD", context.target.path)))
    if not file_ref or not context.target.label:
        return
    now = read_graph(context.ask("GET", place, N_TRIPLES).data, RdfFormat.N_TRIPLES)
    subject = next(triple.subject for triple in now if triple.predicate == SIZE)
    assert isinstance(subject, NamedNode)
    recorded = own_triples(context, context.target.label, subject, file_ref)
    if recorded is None:
        return
    # Fedora restores a snapshot's RDF types, but never shows them. So they are left as it has them.
    present, restored = (
        {
            triple
            for triple in triples
            if graphs.is_users(triple) and (triple.subject, triple.predicate) != (subject, A)
        }
        for triples in (now, recorded)
    )
    if present != restored:
        steps = {"DELETE": present - restored, "INSERT": restored - present}
        sparql = " ; ".join(
            f"{verb} DATA {{ {' . '.join(map(str, triples))} }}"
            for verb, triples in steps.items()
            if triples
        )
        changes = {**UNCONDITIONAL, "Content-Type": "application/sparql-update"}
        reply = context.at(place).send(changes, sparql.encode(), "PATCH")
        reply.close()
        if reply.status >= 300:
            raise FedoraError(
                f"Fedora answered {reply.status} to the snapshot's own description. See its log,"
                " then restore the snapshot again."
            )
