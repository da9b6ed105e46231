"""Reading Fedora's RDF in tests."""

import pyoxigraph
import requests

FEDORA = "http://fedora.info/definitions/v4/repository#"
SYNTAXES = {
    "text/turtle": pyoxigraph.RdfFormat.TURTLE,
    "text/n3": pyoxigraph.RdfFormat.TURTLE,
    "application/n-triples": pyoxigraph.RdfFormat.N_TRIPLES,
    "application/rdf+xml": pyoxigraph.RdfFormat.RDF_XML,
    "application/ld+json": pyoxigraph.RdfFormat.JSON_LD,
}


def triples_in(reply):
    syntax = SYNTAXES[reply.headers["Content-Type"].partition(";")[0]]
    return [quad.triple for quad in pyoxigraph.parse(reply.content, syntax, base_iri=reply.url)]


def values(reply, name):
    """The objects of the predicates that end in this name."""
    found = (each for each in triples_in(reply) if each.predicate.value.endswith(f"#{name}"))
    return sorted(each.object.value for each in found)


def dates_of_snapshots(binary):
    triples = triples_in(requests.get(f"{binary}/fcr:versions"))
    return {
        each.subject.value.rpartition("/")[2]: each.object.value
        for each in triples
        if each.predicate.value == f"{FEDORA}created"
    }
