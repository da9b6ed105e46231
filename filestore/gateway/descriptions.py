"""GET of a description: the true type, size and checksums, and a snapshot's own triples."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain

from flask import Response, request
from pyoxigraph import Literal, NamedNode, RdfFormat, Triple

from filestore.bag.record import with_path
from filestore.digests import measure
from filestore.errors import FedoraError
from filestore.fedora.four import external_url_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, LDP
from filestore.gateway import graphs
from filestore.gateway.graphs import DIGEST, MIME_TYPE, SIZE, A, text_of
from filestore.gateway.upstream import Reply, answer_like
from filestore.gateway.visits import Visit, linked_url
from filestore.linking import snapshots
from filestore.linking.links import Link, type_in
from filestore.store.objects import StoredObject

# A container with its children embedded may list a whole repository. Past this, it goes as it is.
_LARGEST_CORRECTED = 8 * 2**20
_BINARY = NamedNode(f"{LDP}NonRDFSource")
_LAST_CHANGE = (NamedNode(f"{FEDORA}lastModified"), NamedNode(f"{FEDORA}lastModifiedBy"))


def describe(visit: Visit) -> Response:
    with visit.turn(shared=True):
        return corrected(visit, visit.send({"Accept-Encoding": "identity"}))


def embeds() -> bool:
    """Whether a container is asked for together with its children's descriptions."""
    return bool(re.search("EmbedResources|PreferContainedDescr", request.headers.get("Prefer", "")))


def corrected(visit: Visit, reply: Reply) -> Response:
    """Fedora's answer, with each binary in it described as if Fedora held its bytes."""
    syntax = graphs.syntax_of(reply.headers.get("Content-Type"))
    if not syntax or reply.status not in (200, 201) or request.method == "HEAD":
        return visit.relay(reply)
    arrived, chunks = bytearray(), visit.site.upstream.chunks(reply)
    for chunk in chunks:
        arrived += chunk
        if len(arrived) > _LARGEST_CORRECTED and embeds():
            return answer_like(reply, chain([bytes(arrived)], chunks))
    data = bytes(arrived)
    triples = true = read_graph(data, syntax)
    for subject, url in _links_in(visit, triples).items():
        its_visit = visit.at(FedoraPath.listed(subject.value))
        if link := its_visit.link(url):
            true = as_if_held(its_visit, true, subject, link, url)
    return answer_like(reply, [data]) if true is triples else answer_with(reply, true, syntax)


def read_graph(data: bytes, syntax: RdfFormat) -> list[Triple]:
    try:
        return graphs.parse(data, syntax)
    except SyntaxError as error:
        raise FedoraError(
            f"Fedora's reply is not {syntax.name} ({error}). Ask for another syntax."
        ) from error


def answer_with(reply: Reply, triples: Iterable[Triple], syntax: RdfFormat) -> Response:
    data = graphs.write(triples, syntax)
    answer = answer_like(reply, [data])
    answer.headers["Content-Length"] = len(data)
    if syntax == RdfFormat.JSON_LD:
        answer.headers["Content-Type"] = "application/ld+json"  # whatever profile was asked for
    return answer


def _links_in(visit: Visit, triples: list[Triple]) -> dict[NamedNode, str]:
    links = {}
    for triple in triples:
        subject, url = triple.subject, None
        if not isinstance(subject, NamedNode) or "#" in subject.value:
            continue
        if triple.predicate == MIME_TYPE:
            url = external_url_in(text_of(triple.object))
        elif triple.predicate == A and triple.object == _BINARY:
            url = _link_by_asking(visit, subject)
        if url:
            links[subject] = url
    return links


def _link_by_asking(visit: Visit, subject: NamedNode) -> str | None:
    """Where the description does not show the link. A memento's has the binary as its subject."""
    if visit.fedora.keeps_link_in_type:
        return None
    path = FedoraPath.listed(subject.value)
    return linked_url(
        visit.ask("HEAD", visit.target.content if path == visit.target.path else path)
    )


def true_type(in_fedora: str, link: Link, changed: str | None) -> str:
    """As Fedora would spell it. Empty if the application has removed it."""
    recorded = re.sub(r"\s*;\s*", ";", link.file.mime_type)
    if external_url_in(in_fedora):
        return recorded if changed is None else changed
    # Fedora 5 and 6 keep a link's type, but not its parameters.
    return recorded if recorded.partition(";")[0].lower() == in_fedora.lower() else in_fedora


def as_if_held(
    visit: Visit, triples: list[Triple], subject: NamedNode, link: Link, url: str
) -> list[Triple]:
    assert visit.stored
    true = []
    for triple in _with_own_triples(visit, triples, subject, link):
        predicate = triple.predicate if triple.subject == subject else None
        if predicate == MIME_TYPE:
            mime_type = true_type(text_of(triple.object), link, type_in(url))
            true += [Triple(subject, MIME_TYPE, Literal(mime_type))] if mime_type else []
        elif predicate == SIZE:
            true.append(Triple(subject, SIZE, graphs.size_literal(link.file.size)))
            true += [Triple(subject, DIGEST, urn) for urn in _checksums(visit, link)]
        elif predicate != DIGEST:
            true.append(triple)
    return true


def _checksums(visit: Visit, link: Link) -> list[NamedNode]:
    listed = (link.file.origin or {}).get("checksums", ())
    return [
        checksum_urn(visit, name, recorded_digest(visit, link, name))
        for name in dict.fromkeys((visit.fedora.digest_algorithm, *listed))
    ]


def checksum_urn(visit: Visit, algorithm: str, digest: str) -> NamedNode:
    is_hyphenated = algorithm == "sha512" or (
        algorithm == "sha256" and visit.fedora.digest_algorithm == "sha512"
    )
    return NamedNode(f"urn:{f'sha-{algorithm[3:]}' if is_hyphenated else algorithm}:{digest}")


def recorded_digest(visit: Visit, link: Link, algorithm: str) -> str:
    """A file that did not come by way of this Fedora lacks its algorithm, and is read for it."""
    assert visit.stored
    known = {**link.file.digests, "sha256": link.file.sha256}
    stored = visit.stored
    return known.get(algorithm) or _computed(
        stored.directory, stored.address, link.version, link.file.path, algorithm
    )


@lru_cache(4096)
def _computed(directory: str, address: str, number: int, path: str, algorithm: str) -> str:
    stored = StoredObject(directory, address)
    version = stored.bag(number).version
    file = with_path(version, path)
    assert file, "a link's file is in its version"
    with stored.open(version, file) as stream:
        return measure(stream, [algorithm]).digests[algorithm]


def own_triples(visit: Visit, label: str, subject: NamedNode, link: Link) -> list[Triple] | None:
    """What a snapshot's description was before it was made again, if the store has that."""
    assert visit.stored
    kept = snapshots.recorded(visit.stored, visit.path_in_store).get(label)
    if not kept or kept.link.file.sha256 != link.file.sha256:
        return None
    return graphs.readdressed(kept.description(visit.stored), subject.value)


def _with_own_triples(
    visit: Visit, triples: list[Triple], subject: NamedNode, link: Link
) -> list[Triple]:
    label = visit.target.label
    is_remade = label and visit.target.is_own_snapshot and visit.fedora.keeps_labels
    own = own_triples(visit, label, subject, link) if label and is_remade else None
    if own is None:
        return triples
    shown = {each.predicate for each in triples}

    def is_its_own(triple: Triple) -> bool:
        is_dated = triple.predicate in _LAST_CHANGE and triple.predicate in shown
        return is_dated or graphs.is_users(triple)

    return [each for each in triples if not is_its_own(each)] + list(filter(is_its_own, own))
