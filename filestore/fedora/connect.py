"""Finding out which Fedora we are talking to."""

from filestore.config import Settings
from filestore.errors import FedoraError
from filestore.fedora import layout, rdf
from filestore.fedora.four import Fedora4
from filestore.fedora.http import DEFAULT_TIMEOUT, Http
from filestore.fedora.server import Fedora
from filestore.fedora.six import Fedora6


def connect(settings: Settings, timeout: float = DEFAULT_TIMEOUT) -> Fedora:
    """The dialect must be right: Fedora 6 takes Fedora 4's header, and stores an empty file."""
    url = settings.require_fedora_url()
    http, base = Http(url, settings.fedora_auth, timeout), rdf.path_of(url)
    reply = http.request("HEAD", base or "/", allow=(404,))
    if reply.status == 404:
        reply = http.request("HEAD", f"{layout.split_at_root(base)[0]}/", allow=(404,))
    links = reply.headers.get("Link", "")
    if rdf.LDP not in links:
        raise FedoraError(
            f"{url} does not answer as Fedora does. Set FEDORA_URL to a container such as"
            " http://127.0.0.1:8080/rest/prod.",
            "not-fedora",
        )
    return (Fedora6 if 'rel="timemap"' in links else Fedora4)(http, base)
