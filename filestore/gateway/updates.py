"""PATCH and PUT of a description. The link survives, and the store gets what it records.

In Fedora 4 the link is the MIME type triple, so any change of type would erase it. A new type
rides in the link's fragment, in the same write, until the store has it.
"""

import re
from contextlib import suppress

import pyoxigraph
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple
from werkzeug.exceptions import BadRequest

from filestore.fedora.rdf import N_TRIPLES
from filestore.gateway import graphs, tracking
from filestore.gateway.bodies import whole_body
from filestore.gateway.context import RequestContext
from filestore.gateway.descriptions import as_if_held, read_graph
from filestore.gateway.editing import edit_in_place
from filestore.gateway.graphs import DIGEST, MIME_TYPE, SIZE, text_of
from filestore.gateway.upstream import Reply
from filestore.http.messages import Response
from filestore.reconcile.links import FileRef, with_type
from filestore.reconcile.marks import CHANGE
from filestore.reconcile.writes import reconcile_description

# pyoxigraph fetches what LOAD and SERVICE name. It is never shown those words, in any place.
_FETCHING = re.compile("(?<=lo)(?=ad)|(?<=ser)(?=vice)", re.IGNORECASE)
_ESCAPED_LETTER = re.compile(r"\\(?:u00|U000000)([46][1-9A-Fa-f]|[57][0-9Aa])")
_MASK = "xq7z"
# Fedora takes IRIs that pyoxigraph's SPARQL parser refuses, so it is not shown these parts of them.
_IRI = re.compile(r"<[A-Za-z][A-Za-z0-9+.-]*:[^<>\"\s]*>")
_ILL_FORMED = re.compile(r"[\[\]{}|^`]|%(?![0-9A-Fa-f]{2})|#(?=.*#)")


def update(context: RequestContext) -> Response:
    """Answer a PATCH or PUT of a binary's description."""
    if context.target.label:
        return tracking.pass_on(context)
    body = whole_body(context.request)
    tracked = tracking.begin(context, CHANGE, concerns_files=True)
    with context.lock_object():
        before = b""
        if context.is_stored:
            described = context.ask("GET", context.target.content / "fcr:metadata", N_TRIPLES)
            before = described.data if described.status == 200 else b""
            reply = _write(context, body, described)
        else:
            reply = context.send(body=body)
        if tracking.note_reply(context, tracked, reply) and not context.transaction:
            reconcile_description(context.linked, context.target.path, before)
        return reply.relayed()


def _write(context: RequestContext, body: bytes, before: Reply) -> Reply:
    """Send the client's change, so that it leaves the binary's link in place."""
    if not body.strip() or before.status in (404, 410):
        return context.send(body=body)
    if before.status != 200:
        return before if context.fedora.can_lose_links else context.send(body=body)
    present = read_graph(before.data, RdfFormat.N_TRIPLES)
    for triple in present:
        url = (
            context.fedora.link_in_type(text_of(triple.object))
            if triple.predicate == MIME_TYPE
            else None
        )
        if url and isinstance(triple.subject, NamedNode) and (file_ref := context.link(url)):
            linked = _Linked(context, present, triple.subject, file_ref, url)
            if context.request.method == "PATCH":
                return context.send(body=linked.around(body.decode(errors="replace")).encode())
            return linked.replace(body)
    return context.send(body=body)


class _Linked:
    """A binary's description as Fedora holds it, and as the application was shown it."""

    def __init__(
        self,
        context: RequestContext,
        held: list[Triple],
        subject: NamedNode,
        link: FileRef,
        url: str,
    ) -> None:
        self._context, self._fedora_triples, self._subject, self._link = (
            context,
            held,
            subject,
            link,
        )
        self._url = url
        self._client_triples = as_if_held(context, held, subject, link, url)
        self._types = self._types_in(self._client_triples)

    def _types_in(self, triples: list[Triple]) -> list[str]:
        pair = (self._subject, MIME_TYPE)
        return [
            text_of(triple.object)
            for triple in triples
            if (triple.subject, triple.predicate) == pair
        ]

    def _link_with(self, types: list[str]) -> Literal:
        """Fedora keeps one type: the one that was set last."""
        url = self._url
        if types != self._types:
            changed = next(
                (mime_type for mime_type in reversed(types) if mime_type not in self._types), ""
            )
            url = url.partition("#")[0]
            url = url if changed == self._link.file.mime_type else with_type(url, changed)
        return Literal(f'message/external-body;access-type=URL;url="{url}"')

    def around(self, sparql: str) -> str:
        """Wrap an update, so that it sees the true type and the link is set again after it."""
        joint, types = self._try_out(sparql)
        link = self._link_with(sorted(types, key=sparql.rfind))
        before = self._setting([Literal(each) for each in self._types])
        return f"{before} ;\n{sparql}\n{joint} {self._setting([link])}"

    def _setting(self, types: list[Literal]) -> str:
        start = f"{self._subject} {MIME_TYPE}"
        inserts = (f" ; INSERT DATA {{ {start} {mime_type} }}" for mime_type in types)
        return f"DELETE WHERE {{ {start} ?type }}{''.join(inserts)}"

    def _try_out(self, sparql: str) -> tuple[str, list[str]]:
        """What must join it to a further update, and the types that it would leave."""
        graph, subject = pyoxigraph.Store(), NamedNode(_masked(str(self._subject))[1:-1])
        masked = _masked(graphs.write(self._client_triples, RdfFormat.N_TRIPLES).decode())
        graph.load(masked, RdfFormat.N_TRIPLES, lenient=True)
        for joint in (";", ""):
            with suppress(SyntaxError, ValueError, RuntimeError):
                graph.update(f"{_masked(sparql)}\n{joint} INSERT DATA {{}}", base_iri=subject.value)
                quads = graph.quads_for_pattern(subject, MIME_TYPE, None, pyoxigraph.DefaultGraph())
                return joint, [text_of(quad.object).replace(_MASK, "") for quad in quads]
        if "hasMimeType" in sparql or _MASK in _masked(sparql):
            raise BadRequest(
                "The update is not SPARQL 1.1, or uses LOAD or SERVICE. Fix it, and retry."
            )
        return ";", self._types  # Fedora is the judge of it

    def replace(self, body: bytes) -> Reply:
        """PUT a description, less what we put in: Fedora refuses a change to its own triples."""
        content_type = self._context.request.headers.text("Content-Type")
        syntax = graphs.syntax_of(content_type)
        if not syntax:
            if graphs.is_rdf_to_fedora(content_type):
                raise BadRequest("Send the description as Turtle, RDF/XML or JSON-LD.")
            return self._context.send(body=body)
        try:
            submitted = graphs.parse(body, syntax, self._subject.value)
        except SyntaxError as error:
            raise BadRequest(f"RDF was not parsable: {error}") from None

        def measures(triples: list[Triple]) -> set[Triple]:
            return {
                t for t in triples if t.subject == self._subject and t.predicate in (SIZE, DIGEST)
            }

        kept = [t for t in submitted if (t.subject, t.predicate) != (self._subject, MIME_TYPE)]
        if measures(self._client_triples) <= measures(submitted):
            kept = [t for t in kept if t not in measures(self._client_triples)] + list(
                measures(self._fedora_triples)
            )
        kept.append(Triple(self._subject, MIME_TYPE, self._link_with(self._types_in(submitted))))
        if edited := edit_in_place(body, syntax, submitted, kept, self._subject.value):
            return self._context.send(body=edited)
        turtle = {"Content-Type": "text/turtle"}
        return self._context.send(turtle, graphs.write(kept, RdfFormat.N_TRIPLES))


def _masked(text: str) -> str:
    """Return the text as pyoxigraph may be shown it. Equal terms stay equal."""
    plain = _ESCAPED_LETTER.sub(lambda match: chr(int(match[1], 16)), text)
    return _FETCHING.sub(_MASK, _IRI.sub(_well_formed, plain))


def _well_formed(iri: re.Match[str]) -> str:
    return _ILL_FORMED.sub(lambda match: f"%{ord(match[0]):02X}", iri[0])
