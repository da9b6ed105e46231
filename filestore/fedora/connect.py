"""Finding out which Fedora we are talking to."""

from functools import partial

from filestore.config import Settings
from filestore.errors import FedoraError
from filestore.fedora.four import Fedora4
from filestore.fedora.http import DEFAULT_TIMEOUT, Http
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.six import Fedora6
from filestore.store.root import Root

#: The first that recognises a server speaks to it.
DIALECTS: tuple[type[Fedora], ...] = (Fedora6, Fedora4)


def connect(
    settings: Settings, timeout: float = DEFAULT_TIMEOUT, root: Root | None = None
) -> Fedora:
    """The dialect must be right: Fedora 6 takes Fedora 4's header, and stores an empty file.

    Where writes must not overlap, all who share `root` take turns through a lock in it.
    """
    url = settings.require_fedora_url()
    http, base = Http(url, settings.fedora_auth, timeout), FedoraPath.listed(url)
    reply = http.request("HEAD", base, allow=(404,))
    if reply.status == 404:
        reply = http.request("HEAD", f"{base.root}/", allow=(404,))
    dialect = next((each for each in DIALECTS if each.recognises(reply.headers)), None)
    if not dialect:
        raise FedoraError(
            f"{url} does not answer as Fedora does. Set FEDORA_URL to a container such as"
            " http://127.0.0.1:8080/rest/prod.",
            "not-fedora",
        )
    fedora = dialect(http, base)
    if root and fedora.needs_single_writer:
        http.turn = partial(root.lock, "writing to Fedora")
    return fedora
