"""PATCH and PUT of a description. The link survives, and the store gets what it records.

In Fedora 4 the link is the MIME type triple, so any change of type would erase it. A new type
rides in the link's fragment, in the same write, until the store has it.
"""

import re
from contextlib import suppress
from functools import partial

import pyoxigraph
from flask import Response, request
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple
from werkzeug.exceptions import BadRequest, RequestEntityTooLarge

from filestore.fedora.four import external_url_in
from filestore.fedora.rdf import N_TRIPLES
from filestore.gateway import graphs
from filestore.gateway.descriptions import as_if_held, read_graph
from filestore.gateway.graphs import DIGEST, MIME_TYPE, SIZE, text_of
from filestore.gateway.upstream import Reply, sent_body
from filestore.gateway.visits import Visit
from filestore.linking.links import Link, with_type

LARGEST_UPDATE = 64 * 2**20
# pyoxigraph fetches what LOAD and SERVICE name. It is never shown those words, in any place.
_FETCHING = re.compile("(?<=lo)(?=ad)|(?<=ser)(?=vice)", re.IGNORECASE)
_ESCAPED_LETTER = re.compile(r"\\(?:u00|U000000)([46][1-9A-Fa-f]|[57][0-9Aa])")
_MASK = "xq7z"


def update(visit: Visit) -> Response:
    if visit.target.label:
        return visit.pass_on()
    body = _whole_body()
    path, before = visit.target.path, b""

    def follow_it() -> None:
        visit.follower.follow_binary(path, visit.fedora.describe(path), earlier=before)

    with visit.turn():
        if not visit.is_stored:
            return visit.relay(visit.write_and_follow(partial(visit.send, body=body), follow_it))
        described = visit.ask("GET", visit.target.content / "fcr:metadata", N_TRIPLES)
        before = described.data if described.status == 200 else b""
        return visit.relay(
            visit.write_and_follow(partial(_write, visit, body, described), follow_it)
        )


def _whole_body() -> bytes:
    sent, body = sent_body(), bytearray()
    for chunk in [sent] if isinstance(sent, bytes) else sent:
        body += chunk
        if len(body) > LARGEST_UPDATE:
            raise RequestEntityTooLarge("A description may have 64 MiB. Send a smaller one.")
    return bytes(body)


def _write(visit: Visit, body: bytes, before: Reply) -> Reply:
    if not (visit.fedora.keeps_link_in_type and body.strip()) or before.status in (404, 410):
        return visit.send(body=body)
    if before.status != 200:
        return before
    held = read_graph(before.data, RdfFormat.N_TRIPLES)
    for triple in held:
        url = external_url_in(text_of(triple.object)) if triple.predicate == MIME_TYPE else None
        if url and isinstance(triple.subject, NamedNode) and (link := visit.link(url)):
            linked = _Linked(visit, held, triple.subject, link, url)
            if request.method == "PATCH":
                return visit.send(body=linked.around(body.decode(errors="replace")).encode())
            return linked.replace(body)
    return visit.send(body=body)


class _Linked:
    """A binary's description as Fedora holds it, and as the application was shown it."""

    def __init__(
        self, visit: Visit, held: list[Triple], subject: NamedNode, link: Link, url: str
    ) -> None:
        self._visit, self._held, self._subject, self._link = visit, held, subject, link
        self._url = url
        self._shown = as_if_held(visit, held, subject, link, url)
        self._types = self._types_in(self._shown)

    def _types_in(self, triples: list[Triple]) -> list[str]:
        pair = (self._subject, MIME_TYPE)
        return [text_of(each.object) for each in triples if (each.subject, each.predicate) == pair]

    def _link_with(self, types: list[str]) -> Literal:
        """Fedora keeps one type: the one that was set last."""
        url = self._url
        if types != self._types:
            changed = next((each for each in reversed(types) if each not in self._types), "")
            url = url.partition("#")[0]
            url = url if changed == self._link.file.mime_type else with_type(url, changed)
        return Literal(f'message/external-body;access-type=URL;url="{url}"')

    def around(self, sparql: str) -> str:
        """The update sees the true type, and whatever it does, the link is set after it."""
        joint, types = self._try_out(sparql)
        link = self._link_with(sorted(types, key=sparql.rfind))
        before = self._setting([Literal(each) for each in self._types])
        return f"{before} ;\n{sparql}\n{joint} {self._setting([link])}"

    def _setting(self, types: list[Literal]) -> str:
        start = f"{self._subject} {MIME_TYPE}"
        inserts = (f" ; INSERT DATA {{ {start} {each} }}" for each in types)
        return f"DELETE WHERE {{ {start} ?type }}{''.join(inserts)}"

    def _try_out(self, sparql: str) -> tuple[str, list[str]]:
        """What must join it to a further update, and the types that it would leave."""
        graph, subject = pyoxigraph.Store(), NamedNode(_masked(self._subject.value))
        shown = _masked(graphs.write(self._shown, RdfFormat.N_TRIPLES).decode())
        graph.load(shown, RdfFormat.N_TRIPLES, lenient=True)
        for joint in (";", ""):
            with suppress(SyntaxError, ValueError, RuntimeError):
                graph.update(f"{_masked(sparql)}\n{joint} INSERT DATA {{}}", base_iri=subject.value)
                quads = graph.quads_for_pattern(subject, MIME_TYPE, None, pyoxigraph.DefaultGraph())
                return joint, [text_of(quad.object).replace(_MASK, "") for quad in quads]
        if "hasMimeType" in sparql or _MASK in _masked(sparql):
            raise BadRequest("The update is not SPARQL 1.1, or uses LOAD or SERVICE. Mend it.")
        return ";", self._types  # Fedora is the judge of it

    def replace(self, body: bytes) -> Reply:
        """What we put in goes out again, since Fedora refuses a change to its own triples."""
        syntax = graphs.syntax_of(request.content_type)
        if not syntax:
            if graphs.is_rdf_to_fedora(request.content_type):
                raise BadRequest("Send the description as Turtle, RDF/XML or JSON-LD.")
            return self._visit.send(body=body)
        try:
            sent = graphs.parse(body, syntax, self._subject.value)
        except SyntaxError as error:
            raise BadRequest(f"RDF was not parsable: {error}") from None

        def measures(triples: list[Triple]) -> set[Triple]:
            return {
                t for t in triples if t.subject == self._subject and t.predicate in (SIZE, DIGEST)
            }

        kept = [t for t in sent if (t.subject, t.predicate) != (self._subject, MIME_TYPE)]
        if measures(self._shown) <= measures(sent):
            kept = [t for t in kept if t not in measures(self._shown)] + list(measures(self._held))
        kept.append(Triple(self._subject, MIME_TYPE, self._link_with(self._types_in(sent))))
        turtle = {"Content-Type": "text/turtle"}
        return self._visit.send(turtle, graphs.write(kept, RdfFormat.N_TRIPLES))


def _masked(text: str) -> str:
    plain = _ESCAPED_LETTER.sub(lambda match: chr(int(match[1], 16)), text)
    return _FETCHING.sub(_MASK, plain)
