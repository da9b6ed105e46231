"""One resource of a repository, with its RDF."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import EBUCORE, FEDORA, HAS_MODEL, LDP, PREMIS, TYPE
from filestore.reconcile.metadata.ntriples import Triple, value_of
from filestore.times import latest

ACL = "http://www.w3.org/ns/auth/acl#"
HYDRA_ACL = "http://projecthydra.org/ns/auth/acl#"
ORE = "http://www.openarchives.org/ore/terms/"
FILENAME, MIME_TYPE = f"{EBUCORE}filename", f"{EBUCORE}hasMimeType"
SIZE, DIGEST = f"{PREMIS}hasSize", f"{PREMIS}hasMessageDigest"
_FEDORAS_OWN = (f"<{FEDORA}", f"<{LDP}contains>", "<http://www.jcp.org/", "<http://www.modeshape")
_FEDORAS_TYPES = (*_FEDORAS_OWN, f"<{LDP}", "<http://mementoweb.org/")
_DESCRIBED_BY = "http://www.iana.org/assignments/relation/describedby"
# A binary gets these from its PUT.
_OF_THE_BYTES = {f"<{each}>" for each in (FILENAME, MIME_TYPE, SIZE, DIGEST, _DESCRIBED_BY)}


@dataclass(frozen=True)
class Resource:
    """One resource and its triples.

    Its triples take in its hash URIs and blank nodes, but not its children or members.
    """

    uri: str
    triples: frozenset[Triple]
    #: For a binary that Fedora does not hold itself.
    external_url: str | None = None
    #: When it last changed, where that is later than its triples say. Fedora 6 does not date a
    #: change to a binary's description in them.
    described: str | None = None

    @property
    def created(self) -> int:
        """When Fedora made it, in nanoseconds by Fedora's clock; or 0."""
        return latest(self.values(f"{FEDORA}created"))

    @property
    def modified(self) -> int:
        """When it last changed, in nanoseconds by Fedora's clock; or 0."""
        return latest([*self.values(f"{FEDORA}lastModified"), self.described])

    @cached_property
    def path(self) -> FedoraPath:
        """Its path on the server."""
        return FedoraPath.listed(self.uri)

    @cached_property
    def _properties(self) -> dict[tuple[str, str], list[str]]:
        properties: dict[tuple[str, str], list[str]] = {}
        for subject, predicate, value in sorted(self.triples):
            properties.setdefault((subject, predicate), []).append(value)
        return properties

    def terms(self, predicate: str, subject: str | None = None) -> list[str]:
        """Return a property's values as N-Triples terms, for this resource or `subject`."""
        return self._properties.get((f"<{subject or self.uri}>", f"<{predicate}>"), [])

    def values(self, predicate: str, subject: str | None = None) -> list[str]:
        """Return a property's values as plain text, for this resource or `subject`."""
        return [value_of(term) for term in self.terms(predicate, subject)]

    def is_a(self, *types: str) -> bool:
        """Whether it has any of these RDF types."""
        return any(uri in self.values(TYPE) for uri in types)

    @property
    def is_binary(self) -> bool:
        """Whether it is a binary, and not a container."""
        return self.is_a(f"{LDP}NonRDFSource", f"{FEDORA}Binary")

    @property
    def model(self) -> str:
        """Its ActiveFedora model, such as "FileSet"; or ""."""
        return next(iter(self.values(HAS_MODEL)), "")

    @property
    def users_triples(self) -> frozenset[Triple]:
        """The triples that a client sets by an update, without those that Fedora manages."""
        subject, is_binary = f"<{self.uri}>", self.is_binary

        def is_fedoras(triple: Triple) -> bool:
            if triple.predicate == f"<{TYPE}>":
                return triple.object.startswith(_FEDORAS_TYPES)
            is_of_the_bytes = triple.subject == subject and triple.predicate in _OF_THE_BYTES
            return triple.predicate.startswith(_FEDORAS_OWN) or (is_binary and is_of_the_bytes)

        return frozenset(triple for triple in self.triples if not is_fedoras(triple))

    def linked_paths(self, predicate: str, subject: str | None = None) -> list[FedoraPath]:
        """Return the resources of the same repository that this property points to."""
        start = f"<{root_of(self.uri)}/"
        inside = (term for term in self.terms(predicate, subject) if term.startswith(start))
        return [FedoraPath.listed(value_of(term)) for term in inside]

    def having(self, predicate: str, terms: Iterable[str]) -> "Resource":
        """Return a copy in which the property has these values and no others."""
        start = (f"<{self.uri}>", f"<{predicate}>")
        others = {triple for triple in self.triples if triple[:2] != start}
        return replace(self, triples=frozenset(others | {Triple(*start, term) for term in terms}))

    def moved(self, *moves: tuple[str, str]) -> "Resource":
        """Return a copy with URIs rewritten by `(old, new)` prefixes. The first that fits wins."""

        def move(node: str) -> str:
            for old, new in moves:
                if node.startswith(f"<{old}") and node[len(old) + 1] in "/#>":
                    return f"<{new}{node[len(old) + 1 :]}"
            return node

        triples = frozenset(triple.with_nodes(move) for triple in self.triples)
        return replace(self, uri=move(f"<{self.uri}>")[1:-1], triples=triples)


def root_of(uri: str) -> str:
    """Return the URL of the REST root that `uri` lies below."""
    depth = len(FedoraPath.listed(uri).key.split("/")) if FedoraPath.listed(uri).key else 0
    return uri.rstrip("/").rsplit("/", depth)[0]
