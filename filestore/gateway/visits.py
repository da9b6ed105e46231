"""One request: where it goes, which object it concerns, and its turn at that object."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from urllib.parse import quote, urlsplit

from flask import Response, request
from requests.utils import parse_header_links

from filestore.config import Settings
from filestore.errors import ConflictError, DamageError, InputError
from filestore.fedora import layout
from filestore.fedora.connect import connect
from filestore.fedora.four import external_url_in
from filestore.fedora.http import link_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.gateway.targets import Part, Target, target_of
from filestore.gateway.upstream import READS, Changes, Reply, Upstream, sent_body
from filestore.linking import gateways
from filestore.linking.current import Follower
from filestore.linking.journal import has_journal
from filestore.linking.links import Link, came_from, fedora_lock, follow, is_into
from filestore.linking.relink import finish_relinking
from filestore.store.lookup import locate, root_of
from filestore.store.objects import StoredObject, refuse_if_withdrawn

# Fedora's releases and containers differ on what these mean, so Fedora is asked.
_AMBIGUOUS = re.compile(
    r"%[01]|%2[35f]|%[57]b|%5c|[\\\[{]"  # controls, and # % / [ { and backslash
    r"|/(\.|%2e){1,2}(/|;|$)"
    r"|/(%20|\+)|(%20|\+)(/|;|$)",  # Fedora 4 trims a name
    re.IGNORECASE,
)
_SERVICE = re.compile(r"(?=/fcr(?::|%3a))", re.IGNORECASE)


class Site:
    """What all requests share."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.root = settings, root_of(settings)
        self.upstream = Upstream(settings.require_fedora_url())
        self._connect = lru_cache(64)(self._connect_as)
        # An application makes many calls on one object, whose record is then parsed once.
        self.locate = lru_cache(16)(partial(locate, self.root))

    def _connect_as(self, credentials: tuple[str, str] | None) -> Fedora:
        return connect(replace(self.settings, fedora_auth=credentials), root=self.root)

    def fedora(self) -> Fedora:
        """For the gateway's own calls. Without FEDORA_USER they are made as the sender."""
        sent = request.authorization
        senders = (sent.username or "", sent.password or "") if sent and sent.username else None
        return self._connect(self.settings.fedora_auth or senders)


def raw_target() -> str:
    """The path and query as the sender spelled them. A host in it is not ours to go to."""
    raw = request.environ.get("RAW_URI") or request.environ.get("REQUEST_URI") or request.full_path
    below = re.sub(r"^[A-Za-z]+://[^/?]*", "", raw).encode("latin-1", "replace")
    return "/" + quote(below, safe="".join(map(chr, range(0x21, 0x7F)))).removeprefix("/")


def linked_url(reply: Reply) -> str | None:
    """Where a GET or HEAD says that a binary's bytes are."""
    if reply.status == 307:
        return link_in(reply.headers)
    return external_url_in(reply.headers.get("Content-Type", "")) if reply.status == 200 else None


def described_binary(reply: Reply) -> FedoraPath | None:
    """The binary that answered, as Fedora itself spells it."""
    for link in parse_header_links(reply.headers.get("Link", "")):
        if link.get("rel") == "describedby":
            described = FedoraPath.listed(link["url"].replace(";", "%3B"))
            return described.parent if described.name == "fcr:metadata" else None
    return None


@dataclass(frozen=True)
class Visit:
    site: Site
    fedora: Fedora
    raw: str
    target: Target

    @classmethod
    def of_request(cls, site: Site) -> "Visit":
        fedora, raw = site.fedora(), raw_target()
        path = raw.partition("?")[0]
        target = target_of(fedora.requested(path))
        if _AMBIGUOUS.search(path):
            resource, *service = _SERVICE.split(path, maxsplit=1)
            spelled = described_binary(site.upstream.ask("HEAD", resource))
            if spelled and not _AMBIGUOUS.search("".join(service)):
                rest = fedora.requested("".join(service)).names
                target = target_of(FedoraPath(spelled.names + rest))
            else:
                target = replace(target, part=Part.OTHER, path=FedoraPath())
        return cls(site, fedora, raw, target)

    def at(self, path: FedoraPath) -> "Visit":
        """The same sender's visit to another resource."""
        return Visit(self.site, self.fedora, str(path), target_of(path))

    @property
    def transaction(self) -> str | None:
        named = request.headers.get("Atomic-ID", "").rstrip("/").rpartition("/")[2]
        return self.target.transaction or named or None

    @cached_property
    def path_in_store(self) -> FedoraPath:
        """The target's path, unless its container was rebuilt under a new name."""
        path, base = self.target.path, self.fedora.base
        old = gateways.rebuilt_from(self.site.root, base) if path.is_inside(base) else None
        return FedoraPath(old.names + path.names[len(base.names) :]) if old else path

    @cached_property
    def owner(self) -> FedoraPath:
        return layout.owner_of(self.path_in_store)

    @cached_property
    def stored(self) -> StoredObject | None:
        """The object that this path belongs to, which need not exist yet."""
        if not self.owner.is_inside(self.fedora.base.root):
            return None
        try:
            stored = self.site.locate(layout.id_of(self.owner))
        except InputError:
            return None
        if not self._owns(stored):
            return None
        if self.path_in_store != self.target.path and request.method not in READS:
            raise ConflictError(
                f"{self.fedora.base} was rebuilt under a new name, so the store's objects can only"
                " be read through it. Rebuild into a container with the old name."
            )
        return stored

    def _owns(self, stored: StoredObject) -> bool:
        """Two containers may hold the same id. The object belongs to the one that it came from."""
        if (key := came_from(stored)) is not None:
            return layout.owner_of(self.owner.root / key) == self.owner
        if not self.owner.is_inside(self.fedora.base):
            return False
        object_id = layout.id_of(self.owner)
        is_home = self.owner == layout.home_of(self.fedora.base, object_id)
        is_new = stored.is_purged() or not stored.newest_number()
        return is_new or is_home or object_id == self.owner.key

    @property
    def is_stored(self) -> bool:
        stored = self.stored
        return bool(stored and not stored.is_purged() and stored.newest_number())

    def link(self, url: str | None) -> Link | None:
        """The file of this path's own object that `url` names, if it may be served."""
        if not self.stored or not is_into(self.stored, url):
            return None
        if head := self.stored.head():
            refuse_if_withdrawn(head.version)
        link = follow(self.stored, url)
        if not link and (url or "").startswith(f"{self.site.settings.host}/"):
            raise DamageError(
                f"Fedora points to {url}, which the store lacks. Is this the right store? If so,"
                " restore the object from a replica.",
                "missing-from-store",
            )
        return link

    @contextmanager
    def turn(self, *, shared: bool = False) -> Iterator[None]:
        """No migration relinks the object meanwhile, and one that was killed has been finished."""
        stored, root = self.stored, self.site.root
        if not stored:
            yield
            return
        if shared:
            with root.lock(fedora_lock(stored), shared=True):
                if not has_journal(stored):
                    yield
                    return
        with root.lock(fedora_lock(stored)):
            finish_relinking(self.fedora, root, stored, self.owner, self.site.settings.host)
            yield

    @property
    def follower(self) -> Follower:
        assert self.stored
        author = request.authorization.username if request.authorization else None
        host = self.site.settings.host
        return Follower(self.fedora, self.site.root, self.stored, self.owner, host, author)

    @contextmanager
    def settling(self) -> Iterator[None]:
        """Around a write that the store must follow. If we die, the next write or run does it."""
        assert self.stored
        root = self.site.root
        was_unsettled = gateways.is_unsettled(root, self.stored)
        gateways.mark_unsettled(root, self.stored, self.owner)
        yield
        if was_unsettled:
            self.follower.follow_all()
        gateways.mark_settled(root, self.stored)

    def write_and_follow(
        self, write: Callable[[], Reply], follow_it: Callable[[], object]
    ) -> Reply:
        """The store follows what Fedora accepted: now, or when the transaction has ended."""
        if self.stored and self.transaction:
            gateways.note_transaction(self.site.root, self.stored, self.owner, self.transaction)
        if self.transaction or not self.is_stored:
            return write()
        with self.settling():
            reply = write()
            self.site.upstream.read(reply)
            if reply.status < 300:
                follow_it()
        return reply

    def send(
        self,
        changes: Changes | None = None,
        body: bytes | Iterable[bytes] | None = None,
        method: str | None = None,
    ) -> Reply:
        """The request, or with `body` something else in its place."""
        method = method or request.method
        if body is None and method not in READS:
            body = sent_body()
        # A backup would keep every writer waiting, and writes nothing itself.
        is_write = method not in READS and not urlsplit(self.raw).path.endswith("/fcr:backup")
        turn = self.fedora.http.turn if is_write else nullcontext
        return self.site.upstream.send(method, self.raw, changes, body, turn)

    def ask(self, method: str, path: FedoraPath, changes: Changes | None = None) -> Reply:
        return self.site.upstream.ask(method, str(path), changes)

    def relay(self, reply: Reply) -> Response:
        return self.site.upstream.relay(reply)

    def pass_on(self) -> Response:
        """Unchanged. A write keeps a migration out, but no reader: it may be a long upload."""
        if self.stored and self.transaction and request.method not in READS:
            gateways.note_transaction(self.site.root, self.stored, self.owner, self.transaction)
        with self.turn(shared=True):
            return self.relay(self.send())
