"""The short way for the commonest request: a read of a container, which needs nothing of ours."""

from filestore.gateway.context import Caller
from filestore.gateway.descriptions import embeds
from filestore.http.messages import Request, Response

_MOST_REMEMBERED = 4096
_CONTAINER = "ns/ldp#Container>"


class KnownContainers:
    """The request targets at which Fedora last had a container. Safe to share between threads."""

    def __init__(self) -> None:
        self._targets: set[str] = set()

    def relay(self, request: Request, caller: Caller) -> Response | None:
        """Relay a read with no lock and no look at the store, if Fedora answers as a container.

        Gives None for any other request, which must then be handled in full.
        """
        if request.target not in self._targets or not _is_plain_read(request):
            return None
        reply = caller.call(request.method, caller.target)
        if _CONTAINER in reply.headers.text("Link"):
            caller.fedora_seconds += reply.seconds
            return reply.relayed()
        reply.close()
        self._targets.discard(request.target)
        return None

    def learn_from(self, request: Request, response: Response) -> None:
        """Remember the request's target, if this answer to it is a container's."""
        if request.target in self._targets or not _is_plain_read(request):
            return
        if any(_CONTAINER in value for name, value in response.headers if name.lower() == "link"):
            if len(self._targets) >= _MOST_REMEMBERED:
                self._targets.clear()
            self._targets.add(request.target)


def _is_plain_read(request: Request) -> bool:
    is_short = len(request.target) < 1024 and "fcr" not in request.target
    return request.method in ("GET", "HEAD") and is_short and not embeds(request)
