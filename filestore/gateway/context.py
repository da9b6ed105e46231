"""One request: where it goes, which object it concerns, and the lock on that object."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from urllib.parse import quote

from requests.utils import parse_header_links

from filestore.errors import ConflictError, FedoraError
from filestore.fedora import layout
from filestore.fedora.four import external_url_in
from filestore.fedora.http import Body, WriteLock, link_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import CONDITIONS, Fedora
from filestore.gateway.bodies import spooled, streamed
from filestore.gateway.shared import Gateway
from filestore.gateway.targets import Part, Target, target_of
from filestore.gateway.upstream import Reply
from filestore.http.messages import READ_METHODS, Changes, Request, Response
from filestore.reconcile import flags
from filestore.reconcile.holding import refuse_link_to_nothing
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.links import FileRef, fedora_lock, is_into, resolve_link
from filestore.reconcile.relinking.journal import has_journal
from filestore.reconcile.relinking.relink import finish_relinking
from filestore.store.objects import StoredObject, refuse_if_withdrawn

#: Takes the client's conditions off a call.
UNCONDITIONAL: Changes = dict.fromkeys(CONDITIONS)
_PLAIN_READ: Changes = {
    **UNCONDITIONAL,
    **dict.fromkeys(("Content-Type", "Range", "Prefer", "Want-Digest", "Accept-Datetime")),
    **dict.fromkeys(("Content-Location", "Digest", "Link")),
    "Accept": "*/*",
    "Accept-Encoding": "identity",
}
# Fedora's releases and containers differ on what these mean, so Fedora is asked.
_AMBIGUOUS = re.compile(
    r"%[01]|%2[35f]|%[57]b|%5c|[\\\[{]"  # controls, and # % / [ { and backslash
    r"|/(\.|%2e){1,2}(/|;|$)"
    r"|/(%20|\+)|(%20|\+)(/|;|$)",  # Fedora 4 trims a name
    re.IGNORECASE,
)
_SERVICE = re.compile(r"(?=/fcr(?::|%3a))", re.IGNORECASE)
_VISIBLE_ASCII = "".join(map(chr, range(0x21, 0x7F)))
_A_WEEK = 7 * 86400
_SENT_IN_A_MOMENT = 64 * 2**20


class Caller:
    """Calls Fedora in one client's name, with that client's headers and credentials."""

    def __init__(self, gateway: Gateway, request: Request) -> None:
        self._upstream, self._request = gateway.upstream, request
        #: How long Fedora took over the client's own call. The rest of the time is our share.
        self.fedora_seconds = 0.0
        self.target = request.target
        if not (self.target.startswith("/") and self.target.isascii()):
            # A host in the target is not ours to go to.
            below = re.sub(r"^[A-Za-z]+://[^/?]*", "", self.target).encode("latin-1")
            self.target = "/" + quote(below, safe=_VISIBLE_ASCII).removeprefix("/")
        headers = request.headers
        hops = {"Via": f"{request.version} filestore", "X-Forwarded-For": request.client}
        self._as_proxy: Changes = {
            "Content-Length": None,
            "Host": headers.text("Host") or gateway.upstream.host,
            **{
                name: f"{headers[name]}, {hop}" if name in headers else hop
                for name, hop in hops.items()
                if hop
            },
        }

    def call(
        self,
        method: str,
        target: str,
        changes: Changes | None = None,
        body: Body = None,
        write_lock: WriteLock = nullcontext,
    ) -> Reply:
        """Make a call. A body that is not `bytes` is the client's own, and keeps its length."""
        changes = {**self._as_proxy, **changes} if changes else self._as_proxy
        if not isinstance(body, bytes | None) and self._request.body.size is not None:
            changes = {**changes, "Content-Length": str(self._request.body.size)}
        headers = self._request.headers.forwarded(changes)
        if target.endswith(("/fcr:backup", "/fcr:restore")):
            return self._upstream.send(method, target, headers, body, patience=_A_WEEK)
        return self._upstream.send(method, target, headers, body, write_lock=write_lock)

    def ask(self, method: str, target: str, changes: Changes | None = None) -> Reply:
        """Make a read that the client did not ask for, so without its conditions. Reads it all."""
        reply = self.call(method, target, {**_PLAIN_READ, **(changes or {})})
        _ = reply.data
        return reply

    def pass_on(self) -> Response:
        """Stream the request to Fedora and its reply back, with no lock of ours."""
        request = self._request
        reply = self.call(request.method, self.target, body=streamed(request))
        self.fedora_seconds += reply.seconds
        return reply.relayed()


def linked_url(reply: Reply) -> str | None:
    """Return where a GET or HEAD says that a binary's bytes are, if they are not in Fedora."""
    if reply.status == 307:
        return link_in(reply.headers)
    return external_url_in(reply.headers.text("Content-Type")) if reply.status == 200 else None


def described_binary(reply: Reply) -> FedoraPath | None:
    """Return the binary that answered, as Fedora itself spells it. None for any other resource."""
    for link in parse_header_links(reply.headers.text("Link")):
        if link.get("rel") == "describedby":
            described = FedoraPath.listed(link["url"].replace(";", "%3B"))
            return described.parent if described.name == "fcr:metadata" else None
    return None


def is_refusal(error: BaseException) -> bool:
    """Whether one of the gateway's own calls failed for want of permission."""
    return isinstance(error, FedoraError) and error.code in ("credentials", "forbidden")


@lru_cache(256)
def _parse_target(fedora: Fedora, path: str) -> tuple[Target, bool]:
    """What a path names, and whether Fedora might take it for something else."""
    return target_of(fedora.requested(path)), bool(_AMBIGUOUS.search(path))


@dataclass(frozen=True)
class RequestContext:
    """A request, together with the resource in Fedora and the object in the store that it names."""

    gateway: Gateway
    request: Request
    caller: Caller
    #: The client for the gateway's own calls.
    fedora: Fedora
    #: The path and query that Fedora is sent.
    raw: str
    target: Target

    @classmethod
    def of_request(cls, gateway: Gateway, request: Request, caller: Caller) -> "RequestContext":
        """Work out what a request names. Fedora is asked only about an ambiguous path."""
        fedora, path = gateway.fedora(request.credentials), caller.target.partition("?")[0]
        target, is_ambiguous = _parse_target(fedora, path)
        if is_ambiguous:
            resource, *service = _SERVICE.split(path, maxsplit=1)
            spelled = described_binary(caller.ask("HEAD", resource))
            if spelled and not _AMBIGUOUS.search("".join(service)):
                rest = fedora.requested("".join(service)).names
                target = target_of(FedoraPath(spelled.names + rest))
            else:
                target = replace(target, part=Part.OTHER, path=FedoraPath())
        return cls(gateway, request, caller, fedora, caller.target, target)

    def at(self, path: FedoraPath) -> "RequestContext":
        """Return the same request, aimed at another resource."""
        return replace(self, raw=str(path), target=target_of(path))

    @property
    def transaction(self) -> str | None:
        """The name of the Fedora transaction that the request belongs to."""
        named = self.request.headers.text("Atomic-ID").rstrip("/").rpartition("/")[2]
        return self.target.transaction or named or None

    @cached_property
    def path_in_store(self) -> FedoraPath:
        """The target's path, or its old one if its container was rebuilt under a new name."""
        path, base = self.target.path, self.fedora.base
        old = flags.rebuilt_from(self.gateway.root, base) if path.is_inside(base) else None
        return FedoraPath(old.names + path.names[len(base.names) :]) if old else path

    @cached_property
    def owner(self) -> FedoraPath:
        """The resource that the target belongs to: its FileSet, or else itself."""
        return layout.owner_of(self.path_in_store)

    @cached_property
    def stored(self) -> StoredObject | None:
        """The object that this path belongs to, which need not exist yet."""
        if not self.request.is_read:
            self.gateway.tenancy.begin(self.fedora.base, self.owner)
        stored = self.gateway.locate(self.owner)
        if not stored or not self.halves.owns(self.owner, stored):
            return None
        if self.path_in_store != self.target.path and not self.request.is_read:
            raise ConflictError(
                f"{self.fedora.base} was rebuilt under a new name, so the store's objects can only"
                " be read through it. Rebuild into a container with the old name."
            )
        return stored

    @cached_property
    def halves(self) -> Halves:
        """Fedora and the store. With no FEDORA_USER, Fedora is read as the client."""
        gateway = self.gateway
        is_borrowed = not gateway.settings.fedora_auth
        return Halves(self.fedora, gateway.root, gateway.settings.host, is_borrowed)

    @property
    def linked(self) -> LinkedObject | None:
        """This path's object, as the reconciler takes it."""
        return LinkedObject(self.halves, self.owner, self.stored) if self.stored else None

    @property
    def author(self) -> str | None:
        """The user name that the client gave."""
        credentials = self.request.credentials
        return credentials[0].encode(errors="replace").decode() if credentials else None

    @property
    def is_stored(self) -> bool:
        """Whether the store has a version of this path's object."""
        stored = self.stored
        return bool(stored and not stored.is_purged() and stored.newest_number())

    def link(self, url: str | None) -> FileRef | None:
        """Return the file of this path's own object that `url` names.

        Raises if it may not be served.
        """
        if not url or not self.stored or not is_into(self.stored, url):
            return None
        if head := self.stored.head():
            refuse_if_withdrawn(head.version)
        file_ref = resolve_link(self.stored, url)
        if not file_ref and url.startswith(f"{self.gateway.settings.host}/"):
            refuse_link_to_nothing(LinkedObject(self.halves, self.owner, self.stored), url)
        return file_ref

    @contextmanager
    def lock_object(self, *, shared: bool = False) -> Iterator[None]:
        """Lock this request's object against other writers and the migration.

        If a killed migration left the object half relinked, that is finished first. Read the
        client's body before taking this lock, and send the answer after it.
        """
        root = self.gateway.root
        # A reader locks by the address alone, which spares most reads a look at the object.
        if shared and (located := self.gateway.locate(self.owner)):
            with root.lock(fedora_lock(located), shared=True):
                if not has_journal(located):
                    yield
                    return
        if not self.stored:
            yield
            return
        with root.lock(fedora_lock(self.stored)):
            host = self.gateway.settings.host
            finish_relinking(self.fedora, root, self.stored, self.owner, host)
            yield

    def send(
        self, changes: Changes | None = None, body: Body = None, method: str | None = None
    ) -> Reply:
        """Send the client's request to Fedora, with `body`. A write takes the write lock.

        The client's own body is not read here, since a lock may be held. See `bodies`.
        """
        method = method or self.request.method
        if method in READ_METHODS:
            reply = self.caller.call(method, self.raw, changes)
        else:
            lock = self.fedora.http.write_lock
            reply = self.caller.call(method, self.raw, changes, body or b"", lock)
        self.caller.fedora_seconds += reply.seconds
        return reply

    def ask(self, method: str, path: FedoraPath, changes: Changes | None = None) -> Reply:
        """Read something else in the client's name."""
        return self.caller.ask(method, str(path), changes)

    def pass_write_on(
        self,
        spool_folder: str | None,
        lock: WriteLock,
        after: Callable[[Reply], None] | None = None,
    ) -> Response:
        """Receive a write's whole body, and only then send it to Fedora, under `lock`.

        Fedora locks a path from the first byte of a body to its last, so a slow client would
        otherwise keep others waiting. `after` is shown Fedora's reply before the client is.
        """

        def is_welcome() -> bool:
            return self.caller.ask("HEAD", self.raw).status not in (401, 403)

        limit = self.gateway.settings.max_upload
        spooling = spooled(self.request, spool_folder, limit, is_welcome)
        with spooling as (body, length), nullcontext() if length is None else lock():
            if isinstance(body, bytes) or length is None or length > _SENT_IN_A_MOMENT:
                reply = self.send(body=body)  # which takes the write lock for the last piece
            else:
                # Taken first, it cannot wait for a write that waits for the path that we lock.
                with self.fedora.http.write_lock():
                    reply = self.caller.call(self.request.method, self.raw, None, body)
                self.caller.fedora_seconds += reply.seconds
            if after:
                after(reply)
            return reply.relayed()
