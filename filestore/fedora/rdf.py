"""The RDF that Fedora speaks."""

from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import pyoxigraph

from filestore.errors import FedoraError

N_TRIPLES = {"Accept": "application/n-triples"}
EBUCORE = "http://www.ebu.ch/metadata/ontologies/ebucore/ebucore#"
FEDORA = "http://fedora.info/definitions/v4/repository#"
HAS_MODEL = "info:fedora/fedora-system:def/model#hasModel"
LDP = "http://www.w3.org/ns/ldp#"
PREMIS = "http://www.loc.gov/premis/rdf/v1#"
TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"

Properties = dict[str, list[str]]


def triples(source: bytes | IO[bytes]) -> Iterator[tuple[str, str, str]]:
    """Yield the subject, predicate and object of each N-Triples statement, as plain strings."""
    try:
        # Lenient, because one ill-formed IRI in someone's metadata must not strand their file.
        for quad in pyoxigraph.parse(source, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True):
            subject, value = (getattr(term, "value", "") for term in (quad.subject, quad.object))
            yield subject, quad.predicate.value, value
    except SyntaxError as error:
        raise FedoraError(
            f"Fedora's reply is not N-Triples ({error}). Is FEDORA_URL a Fedora container?"
        ) from error


def by_subject(source: bytes) -> dict[str, Properties]:
    """Parse N-Triples into the values of each predicate, for each subject."""
    subjects: dict[str, Properties] = defaultdict(lambda: defaultdict(list))
    for subject, predicate, value in triples(source):
        subjects[subject][predicate].append(value)
    return subjects


def first(properties: Properties, *predicates: str) -> str | None:
    """Return the first value of the first of these predicates that has one."""
    return next(
        (value for predicate in predicates for value in properties.get(predicate, ())), None
    )


def literal(text: str) -> str:
    """Return `text` as a quoted and escaped RDF literal."""
    return str(pyoxigraph.Literal(text.encode(errors="replace").decode()))


def replacing(predicate: str, text: str) -> str:
    """Return the SPARQL update that gives a resource this one value for `predicate`."""
    old = f"<> <{predicate}> ?old"
    new = f"<> <{predicate}> {literal(text)}"
    return f"DELETE {{ {old} }} INSERT {{ {new} }} WHERE {{ OPTIONAL {{ {old} }} }}"
