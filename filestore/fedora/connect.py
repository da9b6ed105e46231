"""Finding out which Fedora we are talking to."""

from collections.abc import Mapping
from functools import partial

from filestore.errors import ConfigurationError, FedoraError
from filestore.fedora.five import Fedora5
from filestore.fedora.four import Fedora4
from filestore.fedora.four_one import Fedora41
from filestore.fedora.http import DEFAULT_TIMEOUT, Http, WriteLock
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP
from filestore.fedora.server import Fedora
from filestore.fedora.six import Fedora6
from filestore.fedora.write_lock import WRITE_LOCK, held_unless_stuck
from filestore.inputs.config import Settings
from filestore.store.root import Root

#: The first that recognises a server speaks to it.
DIALECTS: tuple[type[Fedora], ...] = (Fedora41, Fedora4, Fedora5, Fedora6)
#: In a reply, the id of a gateway's store. In a request, "bypass" asks for Fedora's own answer.
GATEWAY_HEADER = "Filestore-Gateway"


def connect(
    settings: Settings, timeout: float = DEFAULT_TIMEOUT, root: Root | None = None
) -> Fedora:
    """Connect to FEDORA_URL, with the client for its release.

    The release is never assumed, since later ones take Fedora 4's link for an empty file. Where
    writes must not overlap, all who share `root` exclude each other through a lock in it.
    """
    url = settings.require_fedora_url()
    http = Http(url, settings.fedora_auth, timeout)
    http.headers[GATEWAY_HEADER] = "bypass"
    lock = partial(root.lock, WRITE_LOCK) if root else None
    return open_dialect(identify(http, url, root), http, FedoraPath.listed(url), lock)


def identify(http: Http, url: str, root: Root | None) -> type[Fedora]:
    """Ask the server at `url` which release it is. A gateway there must be that of `root`."""
    base = FedoraPath.listed(url)
    reply = http.request("HEAD", base, allow=(400, 404, 410))
    if reply.status in (404, 410) or "#NonRDFSource>" in reply.headers.get("Link", ""):
        reply = http.request("HEAD", f"{base.root}/", allow=(404,))
    if root:
        _refuse_another_gateway(url, root, reply.headers.get(GATEWAY_HEADER))
    return dialect_of(url, reply.headers)


def open_dialect(
    dialect: type[Fedora], http: Http, base: FedoraPath, lock: WriteLock | None
) -> Fedora:
    """Make the client for a release. Its writes hold `lock`, if that release needs it."""
    if lock and dialect.needs_single_writer:
        ping = partial(http.request, "HEAD", f"{base.root}/", allow=range(400, 600))
        http.write_lock = partial(held_unless_stuck, lock, ping)
    return dialect(http, base)


def dialect_of(url: str, headers: Mapping[str, str]) -> type[Fedora]:
    """Return the release whose containers answer a HEAD with these headers."""
    if LDP not in headers.get("Link", ""):
        raise FedoraError(
            f"{url} does not answer as Fedora does. Set FEDORA_URL to a container such as"
            " http://127.0.0.1:8080/rest/prod.",
            "not-fedora",
        )
    for dialect in DIALECTS:
        if dialect.recognises(headers):
            return dialect
    raise FedoraError(
        f"{url} is not a release of Fedora that we know (4 to 7), so nothing is written to it."
        " If a proxy in front of it drops headers, set FEDORA_URL to Fedora itself.",
        "unknown-release",
    )


def _refuse_another_gateway(url: str, root: Root, served_id: str | None) -> None:
    if served_id and (root.is_yet_to_be_created() or root.identify() != served_id):
        raise ConfigurationError(
            f"FEDORA_URL ({url}) is the gateway of another store, {served_id}, not of {root.path}."
            " Give REPOSITORY_FILESTORE the value that the gateway has."
        )
