"""Finding out which Fedora we are talking to."""

from collections.abc import Mapping
from functools import partial

from filestore.config import Settings
from filestore.errors import ConfigurationError, FedoraError
from filestore.fedora.five import Fedora5
from filestore.fedora.four import Fedora4
from filestore.fedora.four_one import Fedora41
from filestore.fedora.http import DEFAULT_TIMEOUT, Http
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP
from filestore.fedora.server import Fedora
from filestore.fedora.six import Fedora6
from filestore.store.root import Root

#: The first that recognises a server speaks to it.
DIALECTS: tuple[type[Fedora], ...] = (Fedora41, Fedora4, Fedora5, Fedora6)
#: In a reply, the id of a gateway's store. In a request, "bypass" asks for Fedora's own answer.
GATEWAY_HEADER = "Filestore-Gateway"


def connect(
    settings: Settings, timeout: float = DEFAULT_TIMEOUT, root: Root | None = None
) -> Fedora:
    """The dialect must be proved: later releases take Fedora 4's link for an empty file.

    Where writes must not overlap, all who share `root` take turns through a lock in it.
    """
    url = settings.require_fedora_url()
    http, base = Http(url, settings.fedora_auth, timeout), FedoraPath.listed(url)
    http.headers[GATEWAY_HEADER] = "bypass"
    reply = http.request("HEAD", base, allow=(400, 404))
    if reply.status == 404 or "#NonRDFSource>" in reply.headers.get("Link", ""):
        reply = http.request("HEAD", f"{base.root}/", allow=(404,))
    if root:
        _refuse_another_gateway(url, root, reply.headers.get(GATEWAY_HEADER))
    fedora = _dialect(url, reply.headers)(http, base)
    if root and fedora.needs_single_writer:
        http.turn = partial(root.lock, "writing to Fedora")
    return fedora


def _dialect(url: str, headers: Mapping[str, str]) -> type[Fedora]:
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
        f"{url} is not a release of Fedora that we know (4, 5 or 6), so nothing is written to it."
        " If a proxy in front of it drops headers, set FEDORA_URL to Fedora itself.",
        "unknown-release",
    )


def _refuse_another_gateway(url: str, root: Root, its_store: str | None) -> None:
    if its_store and (root.is_awaited() or root.identify() != its_store):
        raise ConfigurationError(
            f"FEDORA_URL ({url}) is the gateway of another store, {its_store}, not of {root.path}."
            " Give REPOSITORY_FILESTORE the value that the gateway has."
        )
