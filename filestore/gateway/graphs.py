"""RDF in and out, in each syntax that Fedora speaks."""

import json
import re
from collections.abc import Iterable
from typing import Any

import pyoxigraph
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.fedora.rdf import EBUCORE, FEDORA, LDP, PREMIS, TYPE

XSD = "http://www.w3.org/2001/XMLSchema#"
A = NamedNode(TYPE)
MIME_TYPE = NamedNode(f"{EBUCORE}hasMimeType")
SIZE = NamedNode(f"{PREMIS}hasSize")
#: Fedora 7 gives the size a second time, under this name.
SIZE_IN_PREMIS_3 = NamedNode("http://www.loc.gov/premis/rdf/v3/size")
DIGEST = NamedNode(f"{PREMIS}hasMessageDigest")
_TURTLE = ("text/turtle", "application/x-turtle", "application/turtle")
_SYNTAXES = {
    **dict.fromkeys((*_TURTLE, "text/n3", "text/rdf+n3", "application/n3"), RdfFormat.TURTLE),
    **dict.fromkeys(("application/n-triples", "text/plain"), RdfFormat.N_TRIPLES),
    "application/rdf+xml": RdfFormat.RDF_XML,
    "application/ld+json": RdfFormat.JSON_LD,
}
_SERVER_MANAGED = (FEDORA, f"{PREMIS}has", "http://www.iana.org/assignments/relation/describedby")


def syntax_of(content_type: str | None) -> RdfFormat | None:
    """Return the RDF syntax that a Content-Type names, if it is one that we can parse."""
    return _SYNTAXES.get((content_type or "").partition(";")[0].strip().lower())


def is_rdf_to_fedora(content_type: str | None) -> bool:
    """Whether a body of this type may make a container. Its parser knows more than it writes."""
    bare = (content_type or "").partition(";")[0].strip().lower()
    is_rare = re.search(r"rdf|tri[gx]|n-?quads|n-?triples|sparql|shaclc|^null/", bare)
    return bare != "text/plain" and bool(bare in _SYNTAXES or is_rare)


def parse(data: bytes, syntax: RdfFormat, base: str | None = None) -> list[Triple]:
    """Parse an RDF document into triples.

    Raises SyntaxError. Nothing is fetched, not even a JSON-LD context.
    """
    return [quad.triple for quad in pyoxigraph.parse(data, syntax, base_iri=base, lenient=True)]


def write(triples: Iterable[Triple], syntax: RdfFormat) -> bytes:
    """Serialise triples in this syntax."""
    if syntax == RdfFormat.JSON_LD:
        return json.dumps(expanded(triples), ensure_ascii=False).encode()
    return pyoxigraph.serialize(triples, format=syntax) or b""


def expanded(triples: Iterable[Triple]) -> list[dict[str, Any]]:
    """Return triples as expanded JSON-LD, in the shape that Fedora gives it.

    That has `@type` and bare booleans, since many clients read JSON-LD as mere JSON.
    """
    nodes: dict[str, dict[str, Any]] = {}
    for triple in triples:
        name, value = _json_id(triple.subject), triple.object
        node = nodes.setdefault(name, {"@id": name})
        if isinstance(value, Literal):
            node.setdefault(triple.predicate.value, []).append(_json_value(value))
        elif triple.predicate == A:
            node.setdefault("@type", []).append(_json_id(value))
        else:
            node.setdefault(triple.predicate.value, []).append({"@id": _json_id(value)})
    return list(nodes.values())


def _json_id(term: object) -> str:
    return term.value if isinstance(term, NamedNode) else str(term)


def _json_value(literal: Literal) -> dict[str, object]:
    kind, text = literal.datatype.value, literal.value
    if literal.language:
        return {"@value": text, "@language": literal.language}
    if kind == f"{XSD}boolean" and text in ("true", "false"):
        return {"@value": text == "true"}
    return {"@value": text} if kind == f"{XSD}string" else {"@value": text, "@type": kind}


def text_of(term: object) -> str:
    """Return an RDF term's IRI or text."""
    return getattr(term, "value", "")


def size_literal(size: int) -> Literal:
    """Return a size as the xsd:long literal that Fedora uses."""
    return Literal(str(size), datatype=NamedNode(f"{XSD}long"))


def is_users(triple: Triple) -> bool:
    """Whether a triple of a binary's description is one that a user sets. The type is not."""
    if triple.predicate == A:
        return not text_of(triple.object).startswith((FEDORA, LDP))
    name = triple.predicate.value
    is_managed = name.startswith(_SERVER_MANAGED) and (
        not name.startswith(PREMIS) or triple.predicate in (SIZE, DIGEST)
    )
    return not is_managed and triple.predicate != MIME_TYPE


def _named(iri: str) -> Any:
    """Make a NamedNode, even of an ill-formed IRI, such as Fedora may hold."""
    escaped = "".join(f"\\U{ord(character):08X}" for character in iri)
    return parse(f"<{escaped}> <urn:p> <urn:o> .".encode(), RdfFormat.N_TRIPLES)[0].subject


def readdressed(description: str, subject: str) -> list[Triple]:
    """Return a kept description as that of `subject`, under the host that `subject` has."""
    triples = parse(description.encode(), RdfFormat.N_TRIPLES)
    old = next((text_of(triple.subject) for triple in triples if triple.predicate == SIZE), subject)
    old_root, new_root = (uri.partition("/rest/")[0] + "/rest/" for uri in (old, subject))

    def moved(term: Any) -> Any:
        if not isinstance(term, NamedNode):
            return term
        if term.value == old or term.value.startswith((f"{old}#", f"{old}/fcr:metadata#")):
            return _named(subject + term.value.removeprefix(old))
        if term.value.startswith(old_root) and old_root != new_root:
            return _named(new_root + term.value.removeprefix(old_root))
        return term

    return [
        Triple(moved(triple.subject), triple.predicate, moved(triple.object)) for triple in triples
    ]
