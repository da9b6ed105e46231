"""What every Fedora has in common. Each dialect fills in the rest."""

import re
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import BinaryIO, ClassVar, TypeVar

from werkzeug.http import parse_options_header

from filestore.bag.names import UNKNOWN_TYPE
from filestore.errors import ConfigurationError, FedoraError, GoneError, NotFoundError
from filestore.fedora import layout, rdf
from filestore.fedora.http import Answered, Http, Reply, link_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import EBUCORE, HAS_MODEL, LDP
from filestore.fedora.states import Resource, Snapshot, State
from filestore.fs.digests import CHUNK
from filestore.store.address import address_of_name

#: The headers that make a request conditional.
CONDITIONS = (
    *("If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"),
    *("If-State-Token", "X-If-State-Token"),
)
AnyReply = TypeVar("AnyReply", bound=Answered)
#: Sends a client's request again, with no body and these changes to its headers.
CallAsClient = Callable[[str, FedoraPath, Mapping[str, str | None]], AnyReply]
#: Turns an upload into one of an empty file. Its type is not RDF, which would empty a container.
EMPTY_UPLOAD = {"Content-Type": UNKNOWN_TYPE, "Digest": None, "Prefer": None}
_RANGE = re.compile(r"bytes\s*=\s*(\d{0,18})\s*-\s*(\d{0,18})")

_FILE_SET = (
    "<> a <http://pcdm.org/works#FileSet>, <http://projecthydra.org/works/models#FileSet>,"
    f' <http://pcdm.org/models#Object> ; <{HAS_MODEL}> "FileSet" .'
)


def range_bounds(header: str) -> tuple[int | None, int | None]:
    """Return the two numbers of a Range header. Fedora takes any other form as giving neither."""
    match = _RANGE.fullmatch(header)
    first, last = match.groups() if match else ("", "")
    return int(first) if first else None, int(last) if last else None


class Fedora(ABC):
    """A Fedora server, and `base`, the container that holds the application's objects."""

    name: ClassVar[str]
    #: The digest that it computes for every binary, by hashlib's name.
    digest_algorithm = "sha1"
    #: Whether a steady flow of simultaneous writes harms the server, even to unrelated binaries.
    needs_single_writer = False
    #: hashlib's name for each algorithm that it takes in a Digest header.
    digest_names: ClassVar[Mapping[str, str]]
    #: Whether snapshots have labels of our choosing, and can be deleted and made again.
    keeps_labels = False
    #: Whether a resource may have access rules of its own, at `fcr:acl`.
    keeps_acls = False
    #: Whether bytes can be put over a link, as a rollback needs.
    takes_bytes_back = True
    #: Whether a change to a binary's description can erase its link.
    can_lose_links = False
    #: The headers of `fixity_template` that a fixity report does not have.
    headers_not_in_fixity: ClassVar[tuple[str, ...]] = ()
    _plus_is_space = True
    _inbound = "http://fedora.info/definitions/fcrepo#PreferInboundReferences"
    #: What a direct container's own triples must say of its kind.
    _direct_container = ""

    def __init__(self, http: Http, base: FedoraPath) -> None:
        self.http, self.base = http, base

    @staticmethod
    @abstractmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        """Whether a container that answers a HEAD with these headers speaks this dialect."""

    @abstractmethod
    def snapshots(self, path: FedoraPath) -> list[Snapshot]:
        """Return a resource's snapshots, oldest first."""

    @abstractmethod
    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        """Read the description of a binary, or of one of its snapshots."""

    @abstractmethod
    def numbered(self, path: FedoraPath, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        """Return the snapshots that an application sees as versions 1, 2, ...

        Where they have no labels, `claim` gives the number that an external URL would like,
        or None if it only restates an earlier snapshot.
        """

    @abstractmethod
    def external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        """Return the headers of a PUT that makes a binary a link to `url`."""

    @abstractmethod
    def snapshot(self, path: FedoraPath, label: str) -> None:
        """See that a snapshot holds the current state; under `label`, where there are labels."""

    @abstractmethod
    def protect(self, current: State) -> None:
        """Snapshot bytes that no snapshot holds, since a PUT would be the end of them."""

    @abstractmethod
    def try_upload(
        self, call: CallAsClient[AnyReply], method: str, path: FedoraPath
    ) -> AnyReply | None:
        """Find out whether a client may PUT or POST a file. Gives the refusal, or None.

        Nothing changes, and Fedora logs no error.
        """

    @abstractmethod
    def try_conditions(
        self, call: CallAsClient[AnyReply], path: FedoraPath, headers: Mapping[str, str]
    ) -> AnyReply | None:
        """Find out whether the conditions of a client's PUT hold. Gives the refusal, or None."""

    @abstractmethod
    def is_declared_binary(self, headers: Mapping[str, str]) -> bool:
        """Whether these headers make a new binary even of a body that is RDF."""

    @abstractmethod
    def fixity_template(self, binary: FedoraPath, state: FedoraPath) -> FedoraPath:
        """Return what to GET as the frame of a link's fixity report, so that no file is fetched."""

    def wait_for_binary(self, call: CallAsClient[AnyReply], path: FedoraPath) -> None:  # noqa: B027
        """Wait, with no write lock, while someone's upload has this binary locked in Fedora."""

    def conditions_as_of(
        self, started: float, headers: Mapping[str, str], status_now: Callable[[], int]
    ) -> Mapping[str, str | None]:
        """Return changes that make a PUT's conditions mean what they meant at `started`."""
        return {}

    def check_link_was_taken(self, url: str, reply: Answered) -> None:  # noqa: B027
        """Raise if the reply to a PUT of a link blames the link, and not the client."""

    def link_in_type(self, mime_type: str) -> str | None:
        """Return the link that a MIME type stands for, in a release that keeps it there."""
        return None

    def link_of(self, mime_type: str, ask: Callable[[], str | None]) -> str | None:
        """Return a binary's link: from the MIME type in its description, or else from `ask`."""
        return ask()

    def fixity_algorithms(self, given: Iterable[str]) -> list[str]:
        """Return the algorithms in a fixity report, for a file uploaded with those `given`."""
        return sorted({self.digest_algorithm, *given})

    def checksum_urn(self, algorithm: str, digest: str) -> str:
        """Return a checksum as descriptions spell it."""
        return f"urn:{'sha-512' if algorithm == 'sha512' else algorithm}:{digest}"

    def filename_in(self, disposition: str) -> str:
        """Return the file name in an upload's Content-Disposition header."""
        return parse_options_header(disposition)[1].get("filename", "")

    def byte_range(self, header: str, size: int) -> range | None:
        """Return the bytes that a Range header gets of a file, or None if it is refused with 416.

        This is Fedora's old rule and not RFC 9110's: `bytes=-9` is the first ten bytes.
        """
        first, last = range_bounds(header)
        start = first or 0
        if start > size or (last is not None and not start <= last <= size):
            return None
        return range(start, size if last is None else min(last + 1, size))

    def frozen_binaries(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the binaries in the container's own snapshots, which relinking does not reach."""
        return iter(())

    def back_up(self, directory: str) -> None:
        """Write a backup into a directory on the server's own machine."""
        raise ConfigurationError(
            f"{self.name} has no fcr:backup. Copy its data directory yourself, and drop --backup."
        )

    def require_way_back(self) -> None:
        """Raise ConfigurationError if this release cannot be rolled back."""
        if not self.takes_bytes_back:
            raise ConfigurationError(
                f"{self.name} will not put bytes in the place of a link, so there is no rollback."
                " Restore a backup of Fedora from before the migration.",
                "no-way-back",
            )

    def set_link(self, path: FedoraPath, url: str) -> None:  # noqa: B027
        """Change a link's URL and not the binary's ETag, where that can be done."""

    def written_at(self, path: FedoraPath) -> int | None:
        """Return when a binary's bytes were last PUT, in nanoseconds, where links can be lost."""
        return None

    def minted_name(self, uuid: str) -> str:
        """Return the path, below its container, that it gives to what is POSTed."""
        return address_of_name(uuid)

    def is_in_newest_snapshot(self, current: State) -> bool:
        """Whether the newest snapshot has the same content, name and type as `current`."""
        newest = self.snapshots(current.path)[-1:]
        return bool(newest) and self.describe(current.path, newest[0]).holds_the_same(current)

    def _versions(self, path: FedoraPath, accept: Mapping[str, str]) -> bytes:
        """Return the body of a resource's `fcr:versions`, which is empty if it has none."""
        reply = self.http.request("GET", path / "fcr:versions", accept, allow=(404,))
        return reply.data if reply.status < 300 else b""

    def requested(self, target: str) -> FedoraPath:
        """Return the path that this server takes a request's raw target for."""
        return FedoraPath.requested(target, plus_is_space=self._plus_is_space)

    def require_addressable(self, path: FedoraPath) -> None:
        """Raise FedoraError if a request for this path would reach another resource.

        A Slug can make such a name, and asking for it may give another binary's bytes.
        """
        if self.requested(str(path)) != path or any("#" in name for name in path.names):
            raise FedoraError(
                f"{self.name} lists {path.key}, but takes that path for another, so it cannot be"
                " read or relinked. Copy it with from-backup.",
                "bad-path",
            )

    def url(self, path: FedoraPath) -> str:
        """Return the full URL of a path on this server."""
        return f"{self.http.origin}{path}"

    def look(self, path: FedoraPath) -> Resource:
        """Return what a HEAD says of a resource. Raises NotFoundError if there is none."""
        return self._resource(path, self.http.request("HEAD", path))

    def find_at(self, path: FedoraPath) -> Resource | None:
        """Return the resource at `path`, or None only if Fedora says that there is none."""
        try:
            return self.look(path)
        except NotFoundError:
            return None

    def has(self, path: FedoraPath) -> bool:
        """Whether there is a resource at `path`."""
        return bool(self.find_at(path))

    def description(self, container: FedoraPath, *, with_inbound: bool = False) -> bytes:
        """Return a container's own triples, without the list of its children."""
        prefer = f'return=representation; omit="{LDP}PreferContainment {LDP}PreferMembership"'
        if with_inbound:
            prefer += f'; include="{self._inbound}"'
        return self.http.request("GET", container, {**rdf.N_TRIPLES, "Prefer": prefer}).data

    def _resource(self, path: FedoraPath, reply: Reply) -> Resource:
        is_binary = f"<{LDP}NonRDFSource>" in reply.headers.get("Link", "")
        redirect = link_in(reply.headers) if reply.status == 307 else None
        return Resource(path, is_binary or bool(redirect), reply.headers.get("ETag"), redirect)

    def require_base(self) -> None:
        """Raise unless FEDORA_URL names a container, and by the path that Fedora has for it."""
        resource = self.find_at(self.base)
        if not resource:
            with suppress(NotFoundError):
                if next(self.children(self.base, patience=20), None):
                    return
            url = self.url(self.base)
            raise ConfigurationError(f"FEDORA_URL ({url}) names no container. Check it.")
        triples = () if resource.is_binary else rdf.triples(self.description(self.base))
        subjects = [FedoraPath.listed(subject) for subject, _, _ in triples]
        if subjects and self.base not in subjects:
            raise ConfigurationError(
                f"Fedora calls {self.url(self.base)} by another path, {subjects[0]}, so a proxy"
                " rewrites it. Set FEDORA_URL to Fedora's own address, or have the proxy keep"
                " paths as they are."
            )

    def find(self, object_id: str) -> Resource:
        """Return the resource that an id stands for: a FileSet, or a path below the root."""
        path = self.base.root / object_id
        try:
            return self.look(layout.home_of(self.base, object_id))
        except NotFoundError as error:
            # Another spelling of a path must not become a second id for it.
            is_its_id = self.requested(str(path)).key == object_id
            if isinstance(error, GoneError) or not (is_its_id and path.is_inside(self.base)):
                raise
        return self.look(path)

    def children(self, container: FedoraPath, patience: float = 1) -> Iterator[FedoraPath]:
        """Yield the paths of a container's direct children."""
        return map(FedoraPath.listed, self._listing(container, patience))

    def _listing(self, container: FedoraPath, patience: float) -> Iterator[str]:
        """Yield the URI of each child, as Fedora spells it.

        The list may name every object of a repository, so it is spooled and streamed.
        """
        with tempfile.SpooledTemporaryFile(CHUNK) as spool:
            with self.http.download(container, rdf.N_TRIPLES, patience) as listing:
                shutil.copyfileobj(listing, spool)
            if not spool.tell():
                raise FedoraError(f"Fedora's description of {container} is empty. Retry.")
            spool.seek(0)
            for _, predicate, value in rdf.triples(spool):
                if predicate == f"{LDP}contains":
                    yield value.replace("#", "%23")

    def contents(self, owner: Resource) -> tuple[list[Resource], list[FedoraPath]]:
        """Return the binaries that belong to `owner`, and the paths inside it that do not."""
        if owner.is_binary:
            return [owner], []
        binaries, others = [], []
        paths = list(self.children(owner.path))
        files = owner.path / "files"
        for path in paths:
            belongs_to_owner = layout.owner_of(path) == owner.path
            if belongs_to_owner:
                self.require_addressable(path)
            resource = self.look(path) if belongs_to_owner or path == files else None
            if resource and resource.is_binary and belongs_to_owner:
                binaries.append(resource)
            elif resource and not resource.is_binary and path == files:
                paths += self.children(files)
            else:
                others.append(path)
        return binaries, others

    def download(self, state: State) -> BinaryIO:
        """Open a state's bytes as a stream.

        Fedora serves damaged bytes as 200, so check them against the state's digest.
        """
        return self.http.download(state.path)

    def put_external(
        self, path: FedoraPath, url: str, filename: str, mime_type: str, etag: str | None
    ) -> str | None:
        """Make a binary redirect to `url`, unless it changed since `etag`. Return its ETag."""
        return self._put(path, b"", filename, self.external_headers(url, mime_type), etag)

    def put_bytes(
        self, path: FedoraPath, body: Iterable[bytes], name: str, mime_type: str, etag: str | None
    ) -> str | None:
        """Upload a binary's bytes, unless it changed since `etag`. Return its ETag."""
        headers = {"Content-Type": mime_type, "Link": f'<{LDP}NonRDFSource>; rel="type"'}
        return self._put(path, body, name, headers, etag)

    def _put(
        self,
        path: FedoraPath,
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

    def _before_put(self, path: FedoraPath) -> None:  # noqa: B027
        """Protect the state that is about to be replaced, in a release that needs that."""

    def _disposition(self, filename: str) -> tuple[str, bool]:
        """Return the header that names a file, and whether Fedora will store the name exactly."""
        plain = re.sub(r'[^ -~]|["\\]', "_", filename).strip()[:1000]
        return f'attachment; filename="{plain}"', plain == filename

    def rename(self, path: FedoraPath, filename: str) -> None:
        """Set the file name in a binary's description."""
        self.update(path, rdf.replacing(f"{EBUCORE}filename", filename))

    def add_type(self, path: FedoraPath, uri: str) -> None:
        """Add an RDF type to a binary's description."""
        sparql = f"INSERT DATA {{ <> a <{uri}> }}"
        try:
            self.update(path, sparql)
        except FedoraError as error:
            if error.code != "fedora-refused":
                raise
            self.update(path, sparql)  # Fedora 4 refuses all but one of a type's first users

    def update(self, path: FedoraPath, sparql: str) -> None:
        """Change a binary's description."""
        headers = {"Content-Type": "application/sparql-update"}
        self.http.request("PATCH", path / "fcr:metadata", headers, sparql.encode())

    def delete_snapshot(self, snapshot: FedoraPath) -> bool:
        """Delete a snapshot, and return whether Fedora did so.

        It keeps the one that the current state descends from.
        """
        return self.http.request("DELETE", snapshot, allow=(400,)).status < 300

    def make_container(self, path: FedoraPath, kinds: Sequence[str]) -> None:
        """Create an empty container with these RDF types.

        Fedora 4 reads its kind from the body; later releases from a header alone.
        """
        links = ", ".join(f'<{kind}>; rel="type"' for kind in kinds)
        in_body = (f"<> a <{kind}> ." for kind in kinds if self._direct_container and LDP in kind)
        headers = {"Link": links} if links and not self._direct_container else {}
        self.http.request(
            "PUT", path, {"Content-Type": "text/turtle", **headers}, "".join(in_body).encode()
        )

    def make_file_set(self, path: FedoraPath) -> None:
        """Make a FileSet and its `files` as Sufia 7 does, as far as they are missing."""
        files = (
            f"<> <{LDP}membershipResource> <{self.url(path)}> ;"
            f" <{LDP}hasMemberRelation> <http://pcdm.org/models#hasFile> ;"
            f' <{HAS_MODEL}> "ActiveFedora::DirectContainer" . {self._direct_container}'
        )
        direct = {"Link": f'<{LDP}DirectContainer>; rel="type"'}
        steps = [(self.base, "", None), (path, _FILE_SET, None), (path / "files", files, direct)]
        for container, turtle, model in steps:
            status = self.http.request("HEAD", container, allow=(404, 410)).status
            if status == 410 and container != self.base:
                self.http.request("DELETE", container / "fcr:tombstone")
            if status in (404, 410):
                headers = {"Content-Type": "text/turtle", **(model or {})}
                # The base may be a ghost node, which cannot be made.
                refusals = (400, 409) if container == self.base else ()
                self.http.request("PUT", container, headers, turtle.encode(), allow=refusals)

    def delete(self, path: FedoraPath) -> None:
        """Delete a resource. It is no error if it is gone already."""
        self.http.request("DELETE", path, allow=(404, 410))
