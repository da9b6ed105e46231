"""What every Fedora has in common. Each dialect fills in the rest."""

import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import BinaryIO
from urllib.parse import quote

from filestore.digests import CHUNK
from filestore.errors import FedoraError, GoneError, NotFoundError
from filestore.fedora import layout, rdf
from filestore.fedora.http import Http
from filestore.fedora.rdf import EBUCORE, FEDORA, LDP, PREMIS
from filestore.names import UNKNOWN_TYPE

_DIGEST = re.compile(r"urn:(md5|sha-?1|sha-?256|sha-?512):([0-9a-f]+)", re.IGNORECASE)
_FILE_SET = (
    "<> a <http://pcdm.org/works#FileSet> ;"
    ' <info:fedora/fedora-system:def/model#hasModel> "FileSet" .'
)


@dataclass(frozen=True)
class Snapshot:
    label: str
    path: str
    date: str


@dataclass(frozen=True)
class State:
    """A binary as it is now (no label), or as one snapshot holds it."""

    path: str
    label: str | None
    date: str | None
    filename: str
    mime_type: str
    size: int | None
    digests: Mapping[str, str]
    external_url: str | None
    types: frozenset[str]
    description: bytes

    def holds_the_same(self, other: "State") -> bool:
        """Whether two states are provably alike in content, name and type."""
        return bool(self.digests or self.external_url) and (
            (self.digests, self.external_url, self.filename, self.mime_type)
            == (other.digests, other.external_url, other.filename, other.mime_type)
        )


@dataclass(frozen=True)
class Resource:
    """What a HEAD tells."""

    path: str
    is_binary: bool
    etag: str | None
    redirect: str | None


def parse_digests(urns: Iterable[str]) -> dict[str, str]:
    matches = filter(None, map(_DIGEST.fullmatch, urns))
    return {match[1].lower().replace("-", ""): match[2].lower() for match in matches}


def parse_state(path: str, description: bytes, snapshot: Snapshot | None) -> State:
    subjects = rdf.by_subject(description)
    # Hash URIs are subjects too; the binary is the one that has a binary's properties.
    properties = max(
        (each for subject, each in subjects.items() if "#" not in subject),
        key=lambda each: (f"{PREMIS}hasSize" in each, len(each)),
        default={},
    )
    size = rdf.first(properties, f"{PREMIS}hasSize")
    urns = properties.get(f"{PREMIS}hasMessageDigest") or properties.get(f"{FEDORA}digest", [])
    return State(
        path=snapshot.path if snapshot else path,
        label=snapshot.label if snapshot else None,
        date=snapshot.date if snapshot else rdf.first(properties, f"{FEDORA}lastModified"),
        filename=rdf.first(properties, f"{EBUCORE}filename", f"{PREMIS}hasOriginalName") or "",
        mime_type=rdf.first(properties, f"{EBUCORE}hasMimeType", f"{FEDORA}mimeType")
        or UNKNOWN_TYPE,
        size=int(size) if size and size.isdecimal() else None,
        digests=parse_digests(urns),
        external_url=None,
        types=frozenset(properties.get(rdf.TYPE, ())),
        description=description,
    )


class Fedora(ABC):
    """A Fedora server, and `base`, the container that holds the application's objects."""

    #: Whether snapshots have labels of our choosing, and can be deleted and made again.
    has_labels: bool
    #: Whether a steady flow of simultaneous writes harms the server, even to unrelated binaries.
    needs_single_writer = False

    def __init__(self, http: Http, base: str) -> None:
        self.http, self.base = http, base

    @abstractmethod
    def snapshots(self, path: str) -> list[Snapshot]:
        """Oldest first."""

    @abstractmethod
    def describe(self, path: str, snapshot: Snapshot | None = None) -> State: ...

    @abstractmethod
    def numbered(self, path: str, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        """The snapshots that an application sees as versions 1, 2, ...

        Where they have no labels, `claim` gives the number that an external URL would like,
        or None if it only restates an earlier snapshot.
        """

    @abstractmethod
    def _external_headers(self, url: str, mime_type: str) -> dict[str, str]: ...

    def _before_put(self, path: str) -> None:  # noqa: B027
        """A dialect's chance to protect the state that is about to be replaced."""

    def look(self, path: str) -> Resource:
        reply = self.http.request("HEAD", path)
        is_binary = f"<{LDP}NonRDFSource>" in reply.headers.get("Link", "")
        redirect = reply.headers.get("Location") if reply.status == 307 else None
        return Resource(path, is_binary or bool(redirect), reply.headers.get("ETag"), redirect)

    def find(self, object_id: str) -> Resource:
        """The resource that an object's id stands for: a FileSet, or a path below the root."""
        try:
            return self.look(layout.home_of(self.base, object_id))
        except NotFoundError as error:
            path = f"{layout.split_at_root(self.base)[0]}/{quote(object_id, safe='/:')}"
            is_inside = path.startswith(f"{self.base}/") and not {".", ".."} & {*path.split("/")}
            if isinstance(error, GoneError) or not is_inside:
                raise
        return self.look(path)

    def children(self, container: str, patience: float = 1) -> Iterator[str]:
        """The list may name every object of a repository, so it is spooled and streamed."""
        with tempfile.SpooledTemporaryFile(CHUNK) as spool:
            with self.http.download(container, rdf.N_TRIPLES, patience) as listing:
                shutil.copyfileobj(listing, spool)
            spool.seek(0)
            for _, predicate, value in rdf.triples(spool):
                if predicate == f"{LDP}contains":
                    yield rdf.path_of(value)

    def contents(self, owner: Resource) -> tuple[list[Resource], list[str]]:
        """The binaries that belong to `owner`, and the paths inside it that belong elsewhere."""
        if owner.is_binary:
            return [owner], []
        binaries, others = [], []
        paths = list(self.children(owner.path))
        files = f"{owner.path}/files"
        for path in paths:
            if path != files and layout.owner_of(path) != owner.path:
                others.append(path)
            elif (resource := self.look(path)).is_binary:
                if layout.owner_of(path) == owner.path:
                    binaries.append(resource)
                else:
                    others.append(path)
            elif path == files:
                paths += self.children(files)
            else:
                others.append(path)
        return binaries, others

    def download(self, state: State) -> BinaryIO:
        """Fedora serves damaged bytes as 200, so check them against the state's digest."""
        return self.http.download(state.path)

    def put_external(
        self, path: str, url: str, filename: str, mime_type: str, etag: str | None
    ) -> str | None:
        """Make a binary redirect to `url`, unless it has changed since `etag`. Gives its ETag."""
        return self._put(path, b"", filename, self._external_headers(url, mime_type), etag)

    def put_bytes(
        self, path: str, chunks: Iterable[bytes], filename: str, mime_type: str, etag: str | None
    ) -> str | None:
        headers = {"Content-Type": mime_type, "Link": f'<{LDP}NonRDFSource>; rel="type"'}
        return self._put(path, chunks, filename, headers, etag)

    def _put(
        self,
        path: str,
        body: bytes | Iterable[bytes],
        filename: str,
        headers: dict[str, str],
        etag: str | None,
    ) -> str | None:
        # A PUT always sets the name, and its header can only carry a plain one.
        disposition, is_exact = self._disposition(filename)
        headers["Content-Disposition"] = disposition
        if etag:
            headers["If-Match"] = etag
            self._before_put(path)
        reply = self.http.request("PUT", path, headers, body, patience=10 if body else 1)
        if not is_exact:
            self.rename(path, filename)
        return reply.headers.get("ETag")

    def _disposition(self, filename: str) -> tuple[str, bool]:
        """The header that names a file, and whether Fedora will store the name exactly."""
        plain = re.sub(r'[^ -~]|["\\]', "_", filename).strip()[:1000]
        return f'attachment; filename="{plain}"', plain == filename

    def rename(self, path: str, filename: str) -> None:
        name = f"<{EBUCORE}filename>"
        self._update(
            path,
            f"DELETE {{ <> {name} ?old }} INSERT {{ <> {name} {rdf.literal(filename)} }}"
            f" WHERE {{ OPTIONAL {{ <> {name} ?old }} }}",
        )

    def add_type(self, path: str, uri: str) -> None:
        sparql = f"INSERT DATA {{ <> a <{uri}> }}"
        try:
            self._update(path, sparql)
        except FedoraError as error:
            if error.code != "fedora-refused":
                raise
            self._update(path, sparql)  # Fedora 4 refuses all but one of a type's first users

    def _update(self, path: str, sparql: str) -> None:
        headers = {"Content-Type": "application/sparql-update"}
        self.http.request("PATCH", f"{path}/fcr:metadata", headers, sparql.encode())

    def snapshot(self, path: str, label: str) -> None:
        """Only where snapshots have labels; elsewhere every write has made one already."""
        if self.has_labels:
            self.http.request("POST", f"{path}/fcr:versions", {"Slug": label})

    def make_file_set(self, path: str) -> None:
        """Make a FileSet and its `files` as Sufia 7 does, as far as they are missing."""
        files = (
            f"<> <{LDP}membershipResource> <{self.http.origin}{path}> ;"
            f" <{LDP}hasMemberRelation> <http://pcdm.org/models#hasFile> ."
        )
        # Fedora 4 reads the kind of container from the body; 6 from the header, and refuses both.
        files += f" <> a <{LDP}DirectContainer> ." if self.has_labels else ""
        direct = {"Link": f'<{LDP}DirectContainer>; rel="type"'}
        steps = [(self.base, "", None), (path, _FILE_SET, None), (f"{path}/files", files, direct)]
        for container, turtle, model in steps:
            status = self.http.request("HEAD", container, allow=(404, 410)).status
            if status == 410 and container != self.base:
                self.http.request("DELETE", f"{container}/fcr:tombstone")
            if status in (404, 410):
                headers = {"Content-Type": "text/turtle", **(model or {})}
                self.http.request("PUT", container, headers, turtle.encode())

    def delete(self, path: str) -> None:
        self.http.request("DELETE", path, allow=(404, 410))
