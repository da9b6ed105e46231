"""Changing some triples of an RDF document, and leaving the text of all others as it is.

Parsing a document and writing it anew would respell what is not ours: language tags, doubles,
XML literals and carriage returns.
"""

import json
import re
from collections.abc import Callable, Iterator
from urllib.parse import urljoin

from lxml import etree
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.gateway import graphs

#: The new values of each property that changes, by its subject and predicate.
_Edits = dict[tuple[str, str], list[Triple]]
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_XML_LANG = "{http://www.w3.org/XML/1998/namespace}lang"
_IRI = r"<[^>]*>"
_NAME = r"""(?:[^\s<>"'#;,.\[\]()\\]+|\\.|\.(?=[\w:%]))"""
_STRING = (
    r'"""[^"\\]*(?:(?:\\.|"(?!""))[^"\\]*)*"""|"[^"\\]*(?:\\.[^"\\]*)*"'
    r"|'''[^'\\]*(?:(?:\\.|'(?!''))[^'\\]*)*'''|'[^'\\]*(?:\\.[^'\\]*)*'"
)
# Nothing follows a name in this pattern, so that a match never backtracks into one.
_TOKEN = re.compile(
    rf"#[^\r\n]*|{_IRI}|(?:{_STRING})(?:\s*\^\^\s*(?:{_IRI}|{_NAME}+)|@[A-Za-z0-9-]+)?|{_NAME}+|\S",
    re.DOTALL,
)
_PREFIXES = re.compile(r"(?:\s*(?:@prefix|PREFIX) +[\w-]*: +<[^>]*>(?: *\.)?)*")
_PREFIX = re.compile(r"([\w-]*): +<([^>]*)>")


class _UnusualFormError(Exception):
    """The document uses a form of its syntax that Fedora does not write."""


def edit_in_place(
    data: bytes, syntax: RdfFormat, before: list[Triple], after: list[Triple], base: str = ""
) -> bytes | None:
    """Edit `data`, which holds the triples `before`, so that it holds those `after`.

    Gives None for a document in an unusual form, which the caller must then write anew.
    """
    changed = set(before).symmetric_difference(after)
    if not changed:
        return data
    if not all(isinstance(triple.subject, NamedNode) for triple in changed):
        return None
    edits: _Edits = {_key(triple): [] for triple in sorted(changed, key=_key)}
    predicates = {triple.predicate for triple in changed}
    for triple in after:
        if triple.predicate in predicates and (key := _key(triple)) in edits:
            edits[key].append(triple)
    try:
        edited = _EDITORS.get(syntax, _edit_turtle)(data, edits, base)
        # The editors know only the usual forms, so the parser has the last word.
        return edited if set(graphs.parse(edited, syntax, base or None)) == set(after) else None
    except (_UnusualFormError, SyntaxError, ValueError, LookupError, TypeError, AttributeError):
        return None


def _key(triple: Triple) -> tuple[str, str]:
    return graphs.text_of(triple.subject), triple.predicate.value


def _edit_turtle(data: bytes, edits: _Edits, base: str) -> bytes:
    """Edit Turtle or N-Triples. A new value takes the place of the first old one."""
    text, left = data.decode(), dict(edits)
    start = match.end() if (match := _PREFIXES.match(text)) else 0
    prefixes = dict(_PREFIX.findall(text, 0, start))

    def iri(token: str) -> str:
        if token.startswith("<"):
            return token[1:-1] if ":" in token else urljoin(base, token[1:-1])
        prefix, _, name = token.partition(":")
        return graphs.A.value if token == "a" else prefixes.get(prefix, f"{prefix}:") + name

    lines, is_by_line = [text[:start] + "\n\n"] if start else [], not start
    for subject, properties in _statements(_TOKEN.findall(text, start)):
        kept, subject_iri = [], iri(subject)
        for predicate, *objects in properties:
            if (key := (subject_iri, iri(predicate))) in edits:
                kept += [f"{predicate} {triple.object}" for triple in left.pop(key, ())]
            else:
                kept.append(f"{predicate} {' '.join(objects)}")
        if is_by_line:
            lines += [f"{subject} {pair} .\n" for pair in kept]
        elif kept:
            lines.append(f"{subject}\n        " + " ;\n        ".join(kept) + " .\n")
    lines += [f"{triple} .\n" for triples in left.values() for triple in triples]
    return "".join(lines).encode()


def _statements(tokens: list[str]) -> Iterator[tuple[str, list[list[str]]]]:
    """Each statement's subject, and the tokens of each of its predicates with their objects."""
    properties: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        if token == "." and not depth:
            subject = properties[0].pop(0)
            yield subject, list(filter(None, properties))
            properties = [[]]
        elif token == ";" and not depth:
            properties.append([])
        elif token[0] != "#":
            depth += (token in ("[", "(")) - (token in ("]", ")"))
            properties[-1].append(token)


def _edit_rdf_xml(data: bytes, edits: _Edits, base: str) -> bytes:
    if b"<!DOCTYPE" in data:
        raise _UnusualFormError
    root = etree.fromstring(data, etree.XMLParser(resolve_entities=False, no_network=True))
    left = dict(edits)
    for node in list(root.iterchildren(etree.Element)):
        about = node.get(f"{_RDF}about")
        subject = None if about is None else about if ":" in about else urljoin(base, about)
        for element in list(node.iterchildren(etree.Element)):
            if (subject, str(element.tag)[1:].replace("}", "", 1)) in edits:
                node.remove(element)
        for key in [key for key in left if key[0] == subject]:
            for triple in left.pop(key):
                _append_property(node, triple)
    for (subject, _), triples in left.items():
        for triple in triples:
            node = etree.SubElement(root, f"{_RDF}Description", {f"{_RDF}about": subject})
            _append_property(node, triple)
    return bytes(etree.tostring(root, encoding="utf-8"))


def _append_property(node: etree._Element, triple: Triple) -> None:
    match = re.fullmatch(r"(.*?)([A-Za-z_][\w.-]*)", triple.predicate.value)
    if not match:
        raise _UnusualFormError
    element, value = etree.SubElement(node, f"{{{match[1]}}}{match[2]}"), triple.object
    element.tail = "\n"
    if not isinstance(value, Literal):
        element.set(f"{_RDF}resource", graphs.text_of(value))
        return
    element.text = value.value
    if value.language:
        element.set(_XML_LANG, value.language)
    elif value.datatype.value != f"{graphs.XSD}string":
        element.set(f"{_RDF}datatype", value.datatype.value)


def _edit_json_ld(data: bytes, edits: _Edits, base: str) -> bytes:
    """Edit JSON-LD in expanded form. Numbers keep their spelling."""
    # A NUL cannot stand unescaped in JSON, so this marker is told apart from any real string.
    marker = "\0number\0"
    if b"\\u0000number" in data:
        raise _UnusualFormError
    nodes = json.loads(data, parse_float=lambda text: marker + text)
    if not isinstance(nodes, list):
        raise _UnusualFormError
    for (subject, predicate), triples in edits.items():
        subject_nodes = [node for node in nodes if node.get("@id") == subject]
        if not subject_nodes:
            nodes += (subject_nodes := [{"@id": subject}])
        for node in subject_nodes:
            node.pop("@type" if predicate == graphs.A.value else predicate, None)
        for new in graphs.expanded(triples):
            subject_nodes[0].update(new)
    text = json.dumps(nodes, ensure_ascii=False)
    return re.sub(r'"\\u0000number\\u0000([^"]*)"', r"\1", text).encode()


_EDITORS: dict[RdfFormat, Callable[[bytes, _Edits, str], bytes]] = {
    RdfFormat.RDF_XML: _edit_rdf_xml,
    RdfFormat.JSON_LD: _edit_json_ld,
}
