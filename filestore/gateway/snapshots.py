"""Fedora 4's snapshots: their true dates, and making, restoring and deleting one."""

from flask import Response
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, N_TRIPLES
from filestore.gateway import containers, graphs
from filestore.gateway.descriptions import answer_with, own_triples, read_graph
from filestore.gateway.graphs import SIZE, XSD, A, text_of
from filestore.gateway.upstream import UNCONDITIONAL
from filestore.gateway.visits import Visit, described_binary, linked_url
from filestore.linking import snapshots

_CREATED, _LABEL = NamedNode(f"{FEDORA}created"), NamedNode(f"{FEDORA}hasVersionLabel")


def list_snapshots(visit: Visit) -> Response:
    with visit.turn(shared=True):
        reply = visit.send({"Accept-Encoding": "identity"})
        syntax = graphs.syntax_of(reply.headers.get("Content-Type"))
        if not (visit.stored and visit.is_stored and syntax and reply.status == 200):
            return visit.relay(reply)
        known = snapshots.recorded(visit.stored, visit.path_in_store)
    triples = read_graph(visit.site.upstream.read(reply), syntax)
    dates = {
        each.subject: Literal(known[label].date, datatype=NamedNode(f"{XSD}dateTime"))
        for each in triples
        if each.predicate == _LABEL and (label := text_of(each.object)) in known
    }
    dated = (
        Triple(each.subject, _CREATED, dates[each.subject])
        if each.predicate == _CREATED and each.subject in dates
        else each
        for each in triples
    )
    return answer_with(reply, dated, syntax) if dates else visit.relay(reply)


def make_or_delete(visit: Visit) -> Response:
    """A snapshot holds the link. The store only notes that it is there, or gone."""
    with visit.turn():
        reply = visit.send()
        if reply.status < 300 and visit.is_stored and not visit.transaction:
            made = FedoraPath.listed(reply.headers.get("Location", "")).service[1:2]
            _record(visit, made)
        return visit.relay(reply)


def _record(visit: Visit, new: tuple[str, ...] = ()) -> None:
    assert visit.stored
    if visit.fedora.look(visit.target.path).is_binary:
        snapshots.follow_snapshots(
            visit.fedora, visit.site.root, visit.stored, visit.target.path, new
        )


def restore(visit: Visit) -> Response:
    path = visit.target.path
    if not described_binary(visit.ask("HEAD", visit.target.content.resource)):
        return containers.change_all_inside(visit)

    def follow_it() -> None:
        _bring_back_description(visit)
        _record(visit)
        visit.follower.follow_binary(path, visit.fedora.describe(path))

    with visit.turn():
        return visit.relay(visit.write_and_follow(visit.send, follow_it))


def _bring_back_description(visit: Visit) -> None:
    """A snapshot that was made again has the description of that day, and Fedora restored that."""
    place = visit.target.path / "fcr:metadata"
    link = visit.link(linked_url(visit.ask("HEAD", visit.target.path)))
    if not link or not visit.target.label:
        return
    now = read_graph(visit.ask("GET", place, N_TRIPLES).data, RdfFormat.N_TRIPLES)
    subject = next(each.subject for each in now if each.predicate == SIZE)
    assert isinstance(subject, NamedNode)
    own = own_triples(visit, visit.target.label, subject, link)
    if own is None:
        return
    # Fedora restores a snapshot's RDF types, but never shows them. So they are left as it has them.
    held, wanted = (
        {
            each
            for each in triples
            if graphs.is_users(each) and (each.subject, each.predicate) != (subject, A)
        }
        for triples in (now, own)
    )
    if held != wanted:
        steps = {"DELETE": held - wanted, "INSERT": wanted - held}
        sparql = " ; ".join(
            f"{verb} DATA {{ {' . '.join(map(str, triples))} }}"
            for verb, triples in steps.items()
            if triples
        )
        changes = {**UNCONDITIONAL, "Content-Type": "application/sparql-update"}
        reply = visit.at(place).send(changes, sparql.encode(), "PATCH")
        visit.site.upstream.require_success(reply, "bring back the snapshot's description")
