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
    """Its triples take in its hash URIs and blank nodes, but not its children or members."""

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
        return FedoraPath.listed(self.uri)

    @cached_property
    def _properties(self) -> dict[tuple[str, str], list[str]]:
        properties: dict[tuple[str, str], list[str]] = {}
        for subject, predicate, value in sorted(self.triples):
            properties.setdefault((subject, predicate), []).append(value)
        return properties

    def terms(self, predicate: str, subject: str | None = None) -> list[str]:
        return self._properties.get((f"<{subject or self.uri}>", f"<{predicate}>"), [])

    def values(self, predicate: str, subject: str | None = None) -> list[str]:
        return [value_of(each) for each in self.terms(predicate, subject)]

    def is_a(self, *types: str) -> bool:
        return any(each in self.values(TYPE) for each in types)

    @property
    def is_binary(self) -> bool:
        return self.is_a(f"{LDP}NonRDFSource", f"{FEDORA}Binary")

    @property
    def model(self) -> str:
        return next(iter(self.values(HAS_MODEL)), "")

    @property
    def users_triples(self) -> frozenset[Triple]:
        """Those that a client sets by an update."""
        subject, is_binary = f"<{self.uri}>", self.is_binary

        def is_fedoras(triple: Triple) -> bool:
            if triple.predicate == f"<{TYPE}>":
                return triple.object.startswith(_FEDORAS_TYPES)
            is_of_the_bytes = triple.subject == subject and triple.predicate in _OF_THE_BYTES
            return triple.predicate.startswith(_FEDORAS_OWN) or (is_binary and is_of_the_bytes)

        return frozenset(each for each in self.triples if not is_fedoras(each))

    def linked_paths(self, predicate: str, subject: str | None = None) -> list[FedoraPath]:
        """The resources of the same repository that this property points to."""
        start = f"<{root_of(self.uri)}/"
        inside = (each for each in self.terms(predicate, subject) if each.startswith(start))
        return [FedoraPath.listed(value_of(each)) for each in inside]

    def having(self, predicate: str, terms: Iterable[str]) -> "Resource":
        """With these values in place of the property's own."""
        start = (f"<{self.uri}>", f"<{predicate}>")
        others = {each for each in self.triples if each[:2] != start}
        return replace(self, triples=frozenset(others | {Triple(*start, each) for each in terms}))

    def moved(self, *moves: tuple[str, str]) -> "Resource":
        """With each URI at or below an old one under the new one. The first move that fits wins."""

        def move(node: str) -> str:
            for old, new in moves:
                if node.startswith(f"<{old}") and node[len(old) + 1] in "/#>":
                    return f"<{new}{node[len(old) + 1 :]}"
            return node

        triples = frozenset(each.with_nodes(move) for each in self.triples)
        return replace(self, uri=move(f"<{self.uri}>")[1:-1], triples=triples)


def root_of(uri: str) -> str:
    """The URL of the REST root that `uri` lies below."""
    depth = len(FedoraPath.listed(uri).key.split("/")) if FedoraPath.listed(uri).key else 0
    return uri.rstrip("/").rsplit("/", depth)[0]
