"""GET of a description: the true type, size and checksums, and a snapshot's own triples."""

import re
from functools import lru_cache, partial
from itertools import chain

from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.bag.record import file_by_path
from filestore.errors import FedoraError
from filestore.fedora.four import external_url_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, LDP
from filestore.fs.digests import measure
from filestore.gateway import graphs
from filestore.gateway.context import RequestContext, linked_url
from filestore.gateway.editing import edit_in_place
from filestore.gateway.graphs import DIGEST, MIME_TYPE, SIZE, A, text_of
from filestore.gateway.upstream import Reply
from filestore.http.messages import Changes, Request, Response
from filestore.reconcile import snapshots
from filestore.reconcile.links import FileRef, type_in
from filestore.store.objects import StoredObject

# A container with its children embedded may list a whole repository. Past this, it goes as it is.
_LARGEST_CORRECTED = 8 * 2**20
_LARGEST_REMEMBERED = 32 * 1024
_BINARY = NamedNode(f"{LDP}NonRDFSource")
_LAST_CHANGE = (NamedNode(f"{FEDORA}lastModified"), NamedNode(f"{FEDORA}lastModifiedBy"))


def describe(context: RequestContext) -> Response:
    """Answer a GET of a binary's description."""
    with context.lock_object(shared=True):
        return corrected(context, context.send({"Accept-Encoding": "identity"}))


def embeds(request: Request) -> bool:
    """Whether a container is asked for together with its children's descriptions."""
    prefer = request.headers.text("Prefer")
    return "EmbedResources" in prefer or "PreferContainedDescr" in prefer


def corrected(context: RequestContext, reply: Reply) -> Response:
    """Return Fedora's answer, with each binary described as if Fedora held its bytes."""
    syntax = graphs.syntax_of(reply.headers.get("Content-Type"))
    if not syntax or reply.status not in (200, 201) or context.request.method == "HEAD":
        return reply.relayed()
    arrived, pieces = bytearray(), reply.pieces()
    for piece in pieces:
        arrived += piece
        if len(arrived) > _LARGEST_CORRECTED and embeds(context.request):
            return reply.with_body(chain([bytes(arrived)], pieces))
    data = bytes(arrived)
    # An application reads the same description many times over, so the work on it is remembered.
    is_small = len(data) <= _LARGEST_REMEMBERED
    document = (_remembered_document if is_small else _Document)(data, syntax)
    linked = []
    for subject, mime_type in document.binaries.items():
        url = context.fedora.link_of(mime_type, partial(_ask_for_link, context, subject))
        path = FedoraPath.listed(subject.value)
        binary = context if path == context.target.content else context.at(path)
        if url and (file_ref := binary.link(url)):
            linked.append((binary, subject, file_ref, url))
    # A relinked snapshot's own triples may change in the store while Fedora's stay the same.
    files = None if context.target.label else [facts[1:] for facts in linked]
    edited = document.edited
    if files is None or not edited or edited[0] != files:
        triples = document.triples
        for binary, subject, file_ref, url in linked:
            triples = as_if_held(binary, triples, subject, file_ref, url)
        edited = document.edited = files, _edit(data, syntax, document.triples, triples)
    return reply.with_body(*edited[1])


class _Document:
    """One of Fedora's documents, parsed."""

    def __init__(self, data: bytes, syntax: RdfFormat) -> None:
        self.triples = read_graph(data, syntax)
        #: The MIME type of each binary in it. Empty for one that has none.
        self.binaries: dict[NamedNode, str] = {}
        #: The stored files for which it was last edited, and the result.
        self.edited: tuple[object, tuple[bytes, Changes]] | None = None
        for triple in self.triples:
            predicate = triple.predicate
            if predicate == MIME_TYPE or (predicate == A and triple.object == _BINARY):
                subject = triple.subject
                if isinstance(subject, NamedNode) and "#" not in subject.value:
                    mime_type = text_of(triple.object) if predicate == MIME_TYPE else ""
                    self.binaries[subject] = mime_type or self.binaries.get(subject, "")


_remembered_document = lru_cache(64)(_Document)


def read_graph(data: bytes, syntax: RdfFormat) -> list[Triple]:
    """Parse one of Fedora's replies."""
    try:
        return graphs.parse(data, syntax)
    except SyntaxError as error:
        raise FedoraError(
            f"Fedora's reply is not {syntax.name} ({error}). Ask for another syntax."
        ) from error


def answer_with(
    reply: Reply, data: bytes, syntax: RdfFormat, before: list[Triple], after: list[Triple]
) -> Response:
    """Return fedora's document `data`, which holds the triples `before`, edited to hold `after`."""
    return reply.with_body(*_edit(data, syntax, before, after))


def _edit(
    data: bytes, syntax: RdfFormat, before: list[Triple], after: list[Triple]
) -> tuple[bytes, Changes]:
    if edited := edit_in_place(data, syntax, before, after):
        return edited, {}
    return graphs.write(after, syntax), rewritten_type(syntax)


def rewritten_type(syntax: RdfFormat) -> Changes:
    """Return the change of Content-Type for a rewritten document: our JSON-LD has no profile."""
    return {"Content-Type": "application/ld+json"} if syntax == RdfFormat.JSON_LD else {}


def _ask_for_link(context: RequestContext, subject: NamedNode) -> str | None:
    # A memento's description has the binary itself as its subject.
    path, target = FedoraPath.listed(subject.value), context.target
    return linked_url(context.ask("HEAD", target.content if path == target.path else path))


def true_type(in_fedora: str, link: FileRef, changed: str | None) -> str:
    """Return a linked file's MIME type, as Fedora would spell it.

    Empty if a client has removed it.
    """
    recorded = re.sub(r"\s*;\s*", ";", link.file.mime_type)
    if external_url_in(in_fedora):
        return recorded if changed is None else changed
    # Fedora 5 and 6 keep a link's type, but not its parameters.
    return recorded if recorded.partition(";")[0].lower() == in_fedora.lower() else in_fedora


def as_if_held(
    context: RequestContext, triples: list[Triple], subject: NamedNode, link: FileRef, url: str
) -> list[Triple]:
    """Return the triples, with the linked file's true type, size and checksums for `subject`."""
    assert context.stored
    true = []
    for triple in _with_own_triples(context, triples, subject, link):
        predicate = triple.predicate if triple.subject == subject else None
        if predicate == MIME_TYPE:
            mime_type = true_type(text_of(triple.object), link, type_in(url))
            true += [Triple(subject, MIME_TYPE, Literal(mime_type))] if mime_type else []
        elif predicate == SIZE:
            true.append(Triple(subject, SIZE, graphs.size_literal(link.file.size)))
            true += [Triple(subject, DIGEST, urn) for urn in _checksums(context, link)]
        elif predicate == graphs.SIZE_IN_PREMIS_3 and isinstance(triple.object, Literal):
            size = Literal(str(link.file.size), datatype=triple.object.datatype)
            true.append(Triple(subject, graphs.SIZE_IN_PREMIS_3, size))
        elif predicate != DIGEST:
            true.append(triple)
    return true


def _checksums(context: RequestContext, link: FileRef) -> list[NamedNode]:
    listed = (link.file.origin or {}).get("checksums", ())
    return [
        NamedNode(context.fedora.checksum_urn(name, recorded_digest(context, link, name)))
        for name in dict.fromkeys((context.fedora.digest_algorithm, *listed))
    ]


def recorded_digest(context: RequestContext, link: FileRef, algorithm: str) -> str:
    """Return a file's checksum. One that the store did not record is computed from the file."""
    assert context.stored
    known = {**link.file.digests, "sha256": link.file.sha256}
    stored = context.stored
    return known.get(algorithm) or _computed(
        stored.directory, stored.address, link.version, link.file.path, algorithm
    )


@lru_cache(4096)
def _computed(directory: str, address: str, number: int, path: str, algorithm: str) -> str:
    stored = StoredObject(directory, address)
    version = stored.bag(number).version
    file = file_by_path(version, path)
    assert file, "a link's file is in its version"
    with stored.open(version, file) as stream:
        return measure(stream, [algorithm]).digests[algorithm]


def own_triples(
    context: RequestContext, label: str, subject: NamedNode, link: FileRef
) -> list[Triple] | None:
    """Return what a snapshot's description was before it was made again, if the store has that."""
    assert context.stored
    kept = snapshots.recorded(context.stored, context.path_in_store).get(label)
    if not kept or kept.link.file.sha256 != link.file.sha256:
        return None
    return graphs.readdressed(kept.description(context.stored), subject.value)


def _with_own_triples(
    context: RequestContext, triples: list[Triple], subject: NamedNode, link: FileRef
) -> list[Triple]:
    label = context.target.label
    is_remade = label and context.target.is_own_snapshot and context.fedora.keeps_labels
    recorded = own_triples(context, label, subject, link) if label and is_remade else None
    if recorded is None:
        return triples
    predicates = {triple.predicate for triple in triples}

    def is_its_own(triple: Triple) -> bool:
        is_dated = triple.predicate in _LAST_CHANGE and triple.predicate in predicates
        return is_dated or graphs.is_users(triple)

    return [triple for triple in triples if not is_its_own(triple)] + list(
        filter(is_its_own, recorded)
    )
