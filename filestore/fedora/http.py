"""HTTP with timeouts and retries, whose failures are our errors.

It uses urllib3 directly: requests' own layer costs as much again, and a migration is mostly calls.
"""

import io
import os
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import BinaryIO
from urllib.parse import unquote, urlsplit

from urllib3 import BaseHTTPResponse, HTTPConnectionPool, PoolManager, ProxyManager, exceptions
from urllib3.util import Retry, Timeout, make_headers

from filestore.errors import ConflictError, FedoraError, GoneError, NotFoundError
from filestore.fedora.paths import FedoraPath

DEFAULT_TIMEOUT = 30.0
Turn = Callable[[], AbstractContextManager[object]]
_READS = ("GET", "HEAD")
# Fedora 4 may wait 40 s for its own locks, and a write that is repeated meanwhile collides with
# the first. So a write gets this many timeouts.
_WRITE_PATIENCE = 4
# Only reads are repeated here. A write whose reply is lost may have happened, so its caller
# has to look at Fedora again.
_RETRY = Retry(
    total=2,
    read=1,
    allowed_methods=_READS,
    status_forcelist=(429, 500, 502, 503, 504),
    backoff_factor=0.2,
    raise_on_status=False,
    respect_retry_after_header=False,
)


class Http:
    """One server. Safe to share between threads. Redirects are never followed."""

    def __init__(
        self, url: str, auth: tuple[str, str] | None = None, timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        parts = urlsplit(url)
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.timeout = timeout
        #: Held from the end of a write's body until its reply.
        self.turn: Turn = nullcontext
        self._headers = make_headers(
            user_agent="bagit-filestore",
            basic_auth=auth and ":".join(auth),
            basic_auth_encoding="utf-8",
        )
        self._local = threading.local()

    def _pool(self) -> HTTPConnectionPool | ProxyManager:
        # A forked child must not share its parent's sockets.
        if getattr(self._local, "process", None) != os.getpid():
            self._local.process, self._local.pool = os.getpid(), _pool_for(self.origin)
        pool: HTTPConnectionPool | ProxyManager = self._local.pool
        return pool

    def request(
        self,
        method: str,
        path: FedoraPath | str,
        headers: Mapping[str, str] | None = None,
        body: bytes | Iterable[bytes] | None = None,
        *,
        allow: Collection[int] = (),
        stream: bool = False,
        patience: float = 1,
    ) -> BaseHTTPResponse:
        """Raises unless the status is 2xx, 307 or in `allow`."""
        url, pool = f"{self.origin}{path}", self._pool()
        with _failures(f"{method} {url}"), ExitStack() as held:
            if method not in _READS:
                body, patience = self._in_turn(body, held), max(patience, _WRITE_PATIENCE)
            response = pool.urlopen(
                method,
                url if isinstance(pool, ProxyManager) else str(path) or "/",
                body=body,
                headers={**self._headers, **(headers or {})},
                retries=_RETRY,
                redirect=False,
                preload_content=not stream,
                decode_content=False,
                timeout=Timeout(connect=self.timeout, read=self.timeout * patience),
            )
            status = response.status
            if status < 300 or status == 307 or status in allow:
                return response
            raise _refusal(status, f"{method} {url}", response.data.decode(errors="replace"))

    def _in_turn(
        self, body: bytes | Iterable[bytes] | None, held: ExitStack
    ) -> bytes | Iterable[bytes] | None:
        if body is None or isinstance(body, bytes):
            held.enter_context(self.turn())
            return body

        def chunks() -> Iterator[bytes]:
            yield from body  # long uploads go side by side; nothing is saved before they end
            held.enter_context(self.turn())

        return chunks()

    def download(
        self, path: FedoraPath, headers: Mapping[str, str] | None = None, patience: float = 1
    ) -> BinaryIO:
        response = self.request("GET", path, headers, stream=True, patience=patience)
        download = _Download(response, f"GET {self.origin}{path}")
        if response.status != 200:
            download.close()
            raise ConflictError(
                f"{self.origin}{path} became external content meanwhile. Repeat.", "changed"
            )
        return io.BufferedReader(download)


def _pool_for(origin: str) -> HTTPConnectionPool | ProxyManager:
    """Through the proxy that the environment names for this server, if it names one."""
    from urllib.request import getproxies, proxy_bypass

    parts = urlsplit(origin)
    proxy = getproxies().get(parts.scheme)
    if not proxy or proxy_bypass(parts.netloc):
        return PoolManager().connection_from_url(origin)
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    credentials = unquote(urlsplit(proxy).netloc.rpartition("@")[0])
    return ProxyManager(proxy, proxy_headers=make_headers(proxy_basic_auth=credentials or None))


class _Download(io.RawIOBase):
    def __init__(self, response: BaseHTTPResponse, call: str) -> None:
        self._response, self._call = response, call

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        with _failures(self._call):
            chunk = self._response.read(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        self._response.close()
        self._response.release_conn()
        super().close()


@contextmanager
def _failures(call: str) -> Iterator[None]:
    try:
        yield
    except exceptions.HTTPError as error:
        cause = error.reason if isinstance(error, exceptions.MaxRetryError) else error
        if isinstance(cause, exceptions.ConnectTimeoutError | exceptions.ProxyError):
            message, code = "no connection. Is the server up, and is its URL right?", "unreachable"
        elif isinstance(cause, exceptions.TimeoutError):
            message, code = "no answer in time. Repeat when the server is less busy.", "timeout"
        else:
            message, code = f"the connection broke ({cause}). Repeat.", "connection-broke"
        raise FedoraError(f"{call}: {message}", code) from error


def _refusal(status: int, call: str, body: str) -> Exception:
    said = f"{call} answered {status}"
    if status == 404:
        return NotFoundError(f"{said}: there is no such resource. Check the id and FEDORA_URL.")
    if status == 410:
        return GoneError(f"{said}: the resource was deleted.")
    if status == 412:
        return ConflictError(f"{said}: someone else wrote to it meanwhile. Repeat.", "changed")
    if status == 401:
        return FedoraError(f"{said}. Check FEDORA_USER and FEDORA_PASSWORD.", "credentials")
    if status == 403:
        return FedoraError(f"{said}. Check that FEDORA_USER may read and write it.", "forbidden")
    reason = "" if body.lstrip().startswith("<") else body.strip().partition("\n")[0][:200]
    return FedoraError(
        f"{said}{f' ({reason})' if reason else ''}. See Fedora's log for the cause, then repeat.",
        "fedora-error" if status >= 500 or status == 429 else "fedora-refused",
    )
