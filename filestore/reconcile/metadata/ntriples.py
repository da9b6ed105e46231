"""Triples as N-Triples terms, spelled as Fedora spelled them.

An RDF library would change the case of language tags, and refuse ill-formed IRIs that Fedora holds.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pyoxigraph

from filestore.errors import FedoraError
from filestore.fedora import rdf

_NODE = r"<[^>]*>|_:\S+"
_LINE = re.compile(rf'({_NODE})\s+(<[^>]*>)\s+(?:({_NODE})|(".*")(@[\w-]+|\^\^<[^>"]*>)?)\s*\.\s*')
_PLAIN = "^^<http://www.w3.org/2001/XMLSchema#string>"
# Fedora 4 gives each blank node such a name.
_SKOLEM = re.compile(r"<[^>]*/\.well-known/genid/(?:[^/>]+/)*([\w-]+)>")


class Triple(NamedTuple):
    """One RDF statement, as three N-Triples terms."""

    subject: str
    predicate: str
    object: str

    def __str__(self) -> str:
        return f"{self.subject} {self.predicate} {self.object} ."

    @property
    def has_blank_node(self) -> bool:
        """Whether the subject or the object is a blank node."""
        return self.subject.startswith("_:") or self.object.startswith("_:")

    def with_nodes(self, change: Callable[[str], str]) -> "Triple":
        """Return the triple with `change` applied to its subject and any non-literal object."""
        value = self.object if self.object.startswith('"') else change(self.object)
        return Triple(change(self.subject), self.predicate, value)


def parse(text: str, what: str) -> frozenset[Triple]:
    """Parse N-Triples. Raises FedoraError, naming `what`, at a malformed line."""
    triples = set()
    for line in text.split("\n"):
        if line.strip() and not line.startswith("#"):
            match = _LINE.fullmatch(line)
            if not match:
                raise FedoraError(
                    f"The RDF of {what} breaks off at {line[:80]!r}. Check Fedora's log."
                )
            subject, predicate, node, quoted, kind = match.groups("")
            value = node or _respelled(quoted) + ("" if kind == _PLAIN else kind)
            triples.add(Triple(subject, predicate, value))
    return frozenset(triples)


def _respelled(quoted: str) -> str:
    """Return a literal with our own escapes, since writers differ on what they escape."""
    return quoted if "\\" not in quoted and quoted.isprintable() else rdf.literal(value_of(quoted))


def value_of(term: str) -> str:
    """Return a literal's text, or an IRI."""
    if not term.startswith('"'):
        return term.strip("<>")
    quoted = term[: term.rindex('"') + 1]
    if "\\" not in quoted:
        return quoted[1:-1]
    return next(rdf.triples(f"<urn:s> <urn:p> {quoted} .".encode()))[2]


def unskolemised(triples: Iterable[Triple]) -> frozenset[Triple]:
    """Return the triples with Fedora 4's generated names turned back into blank nodes."""

    def blank(node: str) -> str:
        match = _SKOLEM.fullmatch(node)
        return f"_:b{match[1]}" if match else node

    return frozenset(triple.with_nodes(blank) for triple in triples)


def canonical(triples: Iterable[Triple]) -> frozenset[str]:
    """Return a form that is equal for graphs that differ only in their blank nodes' names."""

    def stand_in(term: str) -> pyoxigraph.BlankNode | pyoxigraph.NamedNode:
        if term.startswith("_:"):
            return pyoxigraph.BlankNode(f"b{term.encode().hex()}")
        return pyoxigraph.NamedNode(f"urn:term:{term.encode().hex()}")

    ground, blank = set(), pyoxigraph.Dataset()
    for triple in unskolemised(triples):
        if triple.has_blank_node:
            predicate = pyoxigraph.NamedNode(f"urn:term:{triple.predicate.encode().hex()}")
            blank.add(pyoxigraph.Quad(stand_in(triple.subject), predicate, stand_in(triple.object)))
        else:
            ground.add(str(triple))
    blank.canonicalize(pyoxigraph.CanonicalizationAlgorithm.UNSTABLE)
    return frozenset(ground | set(map(str, blank)))
