"""Reading a repository's resources, whether it runs or is a backup."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

from filestore import times
from filestore.errors import NotFoundError
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.reconcile.metadata import ntriples
from filestore.reconcile.metadata.resources import Resource


class Repository(Protocol):
    """A source of resources: a running Fedora, or a backup of one."""

    name: str
    base: FedoraPath

    def read(self, path: FedoraPath) -> Resource | None:
        """Return the resource at `path`, or None if it is not there."""

    def children(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the paths of a container's direct children."""

    def referrers(self, path: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the resources that link to this one."""

    def own_acl(self, path: FedoraPath) -> Resource | None:
        """Return the access rules that Fedora 5 and 6 keep beside a resource."""


class LiveRepository:
    """A running Fedora."""

    def __init__(self, fedora: Fedora) -> None:
        self._fedora, self.name, self.base = fedora, fedora.name, fedora.base

    def read(self, path: FedoraPath) -> Resource | None:
        """Fetch the resource at `path`, or return None if it is not there."""
        try:
            if not self._fedora.look(path).is_binary:
                return self._resource(path, self._fedora.description(path))
            state = self._fedora.describe(path)
            binary = self._resource(path, state.description, state.external_url)
            return binary if self._fedora.keeps_labels else self._dated(binary)
        except NotFoundError:
            return None

    def _dated(self, binary: Resource) -> Resource:
        """Add the date of the last change to a description, which only a header gives."""
        headers = self._fedora.http.request("HEAD", binary.path / "fcr:metadata").headers
        nanoseconds = (times.from_http_date(headers.get("Last-Modified")) or 0) * 10**9
        if nanoseconds <= binary.modified:
            return binary
        return replace(binary, described=times.from_nanoseconds(nanoseconds))

    def _resource(self, path: FedoraPath, data: bytes, external_url: str | None = None) -> Resource:
        triples = ntriples.parse(data.decode(errors="replace"), str(path))
        subjects = {
            ntriples.value_of(triple.subject) for triple in triples if triple.subject[0] == "<"
        }
        # Fedora's spelling of the path need not be ours.
        spellings = (uri for uri in subjects if "#" not in uri and FedoraPath.listed(uri) == path)
        return Resource(min(spellings, default=self._fedora.url(path)), triples, external_url)

    def children(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the paths of a container's direct children."""
        return self._fedora.children(container, patience=20)

    def referrers(self, path: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the resources that link to this one."""
        for subject, _, value in rdf.triples(self._fedora.description(path, with_inbound=True)):
            if FedoraPath.listed(subject) != path and value.endswith(path.name):
                yield FedoraPath.listed(subject)

    def own_acl(self, path: FedoraPath) -> Resource | None:
        """Fetch the resource's `fcr:acl`, if it has one."""
        if not self._fedora.keeps_acls:
            return None
        reply = self._fedora.http.request("GET", path / "fcr:acl", rdf.N_TRIPLES, allow=(404, 410))
        return self._resource(path / "fcr:acl", reply.data) if reply.status == 200 else None


class MostlyUnchanged(LiveRepository):
    """A running Fedora, some of whose resources are known already and are not asked for again.

    A work has a proxy for each page, so reading all of a long one would take minutes.
    """

    def __init__(self, fedora: Fedora, unchanged_leaves: Iterable[Resource]) -> None:
        super().__init__(fedora)
        self._known = {leaf.path: leaf for leaf in unchanged_leaves}

    def read(self, path: FedoraPath) -> Resource | None:
        """Return a known resource, or else fetch it."""
        return self._known.get(path) or super().read(path)

    def children(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield a container's children. A known resource has none."""
        return iter(()) if container in self._known else super().children(container)

    def own_acl(self, path: FedoraPath) -> Resource | None:
        """Fetch the resource's `fcr:acl`. A known resource has none."""
        return None if path in self._known else super().own_acl(path)
