"""HTTP with timeouts and retries, whose failures are our errors."""

import base64
import io
import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any, BinaryIO, NamedTuple, Protocol
from urllib.parse import urlsplit
from urllib.request import proxy_bypass
from weakref import WeakSet

import requests
from requests.adapters import HTTPAdapter, Retry
from requests.cookies import extract_cookies_to_jar
from urllib3 import BaseHTTPResponse, Timeout, exceptions

from filestore.errors import ConflictError, FedoraError, GoneError, NotFoundError
from filestore.fedora.paths import FedoraPath

DEFAULT_TIMEOUT = 30.0
WriteLock = Callable[[], AbstractContextManager[object]]
Body = bytes | Iterable[bytes] | None
_READS = ("GET", "HEAD")
# A URL with no credentials, dot segments or characters to escape, which can be sent as it is.
_PLAIN_URL = re.compile(r"https?://[\w.:-]+(/(?!\.)[\w.:-]*)+(\?[\w=&]+)?", re.ASCII)
# Fedora 4 may wait 40 s for its own locks, and a write that is repeated meanwhile collides with
# the first. So a write gets this many timeouts.
_WRITE_PATIENCE = 4
# Only reads are repeated here. A write whose reply is lost may have happened, so its caller
# has to look at Fedora again.
_RETRY = Retry(
    total=2,
    read=1,
    other=0,
    allowed_methods=_READS,
    status_forcelist=(429, 500, 502, 503, 504),
    backoff_factor=0.2,
    raise_on_status=False,
    respect_retry_after_header=False,
)


class Reply(NamedTuple):
    """An HTTP reply whose body has been read whole."""

    status: int
    headers: Mapping[str, str]
    data: bytes


class Answered(Protocol):
    """A reply, by whatever transport it came."""

    @property
    def status(self) -> int:
        """The HTTP status code."""

    @property
    def headers(self) -> Mapping[str, str]:
        """The reply's headers."""

    @property
    def data(self) -> bytes:
        """The whole body."""


class Streamed(Answered, Protocol):
    """A reply whose body can also be read piece by piece."""

    def read(self, count: int, /) -> bytes:
        """Return up to `count` more bytes of the body."""

    def close(self) -> None:
        """Release the connection."""


class _FromUrllib3:
    """A reply of urllib3, as `Streamed`."""

    def __init__(self, response: BaseHTTPResponse) -> None:
        self.status, self.headers = response.status, response.headers
        self._response = response

    @property
    def data(self) -> bytes:
        return self._response.data

    def read(self, count: int, /) -> bytes:
        return self._response.read(count, decode_content=False)

    def close(self) -> None:
        self._response.close()
        self._response.release_conn()


def link_in(headers: Mapping[str, str]) -> str | None:
    """Return the URL that a binary's reply points to, if any.

    Content-Location comes first, since Fedora 6 respells a Location if a name begins with a dot.
    """
    return headers.get("Content-Location") or headers.get("Location")


class Http:
    """One server, and one user's session with it. Safe to share between threads.

    Redirects are never followed. `setting` is the variable that names the server, for errors.
    """

    def __init__(
        self,
        url: str,
        auth: tuple[str, str] | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        setting: str = "FEDORA_URL",
    ) -> None:
        parts = urlsplit(url)
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.timeout = timeout
        self.headers = {"User-Agent": "bagit-filestore", "Accept-Encoding": "identity"}
        if auth:
            credentials = base64.b64encode(":".join(auth).encode(errors="surrogateescape"))
            self.headers["Authorization"] = f"Basic {credentials.decode()}"
        #: Held from the end of a write's body until its reply.
        self.write_lock: WriteLock = nullcontext
        #: When the server last said anything, by the monotonic clock.
        self.heard_at = time.monotonic()
        self.has_given_up = False
        self._setting = setting
        self._local = threading.local()
        self._connections = WeakSet[Any]()
        self._queue: AbstractContextManager[object] = nullcontext()

    def _session(self) -> "_Session":
        # A forked child must not share its parent's sockets.
        if getattr(self._local, "process", None) != os.getpid():
            self._local.session = _Session(self.origin, self._open)
            self._local.process = os.getpid()
        session: _Session = self._local.session
        return session

    def _open(self, connection_class: Callable[..., object], **options: object) -> object:
        """Make a connection, and remember it so that `give_up` can close it."""
        self._refuse_if_given_up()
        self._connections.add(connection := connection_class(**options))
        return connection

    def give_up(self) -> None:
        """End every call that waits for the server, and make no more.

        This is for a server that is known to be silent.
        """
        self.has_given_up = True
        for connection in list(self._connections):
            with suppress(OSError, AttributeError):
                connection.sock.shutdown(socket.SHUT_RDWR)

    def _refuse_if_given_up(self) -> None:
        if self.has_given_up:
            silence = f"{self.origin} has answered nothing for {self.timeout:g} s."
            raise FedoraError(f"{silence} Restart it if it hangs, or raise --timeout.", "timeout")

    def answers(self, path: FedoraPath) -> bool:
        """Whether a single HEAD ends in anything but a timeout."""
        url, session = f"{self.origin}{path}/", self._probing
        try:
            session.head(url, headers=self.headers, timeout=self.timeout, allow_redirects=False)
        except OSError as error:
            return not isinstance(error, requests.Timeout)
        self.heard_at = time.monotonic()
        return True

    @cached_property
    def _probing(self) -> requests.Session:
        return _Session(self.origin, self._open, retry=0)

    def request(
        self,
        method: str,
        path: FedoraPath | str,
        headers: Mapping[str, str] | None = None,
        body: Body = None,
        *,
        allow: Collection[int] = (),
        patience: float = 1,
    ) -> Reply:
        """Send a request, and return the whole reply.

        Raises unless the status is 2xx, 307 or in `allow`. `patience` multiplies the time that the
        reply may take.
        """
        url, deadline = f"{self.origin}{path}", time.monotonic() + self.timeout
        while True:
            with self._failures(f"{method} {url}"), ExitStack() as locks:
                outgoing = body
                if method not in _READS:
                    locks.enter_context(self._queue)
                    outgoing = self._locked_at_end(body, locks)
                    patience = max(patience, _WRITE_PATIENCE)
                response = self._send(method, url, headers, outgoing, patience)
                reply = Reply(response.status, response.headers, response.data)
            if reply.status < 300 or reply.status == 307 or reply.status in allow:
                return reply
            if not _is_locked(reply):
                raise _refusal(reply, f"{method} {url}")
            # Fedora 6 locks a whole archival group for a write. From now on ours go one by one.
            if isinstance(self._queue, nullcontext):
                self._queue = threading.Lock()
            if not isinstance(body, bytes | None) or time.monotonic() > deadline:
                raise ConflictError(f"{method} {url}: another write holds it. Retry.", "changed")
            time.sleep(0.05)

    def _send(
        self, method: str, url: str, headers: Mapping[str, str] | None, body: Body, patience: float
    ) -> Streamed:
        self._refuse_if_given_up()
        every_header = {**self.headers, **(headers or {})}
        timeout = Timeout(connect=self.timeout, read=self.timeout * patience)
        response = self._session().call(method, url, every_header, body, timeout)
        self.heard_at = time.monotonic()
        return _FromUrllib3(response)

    def _locked_at_end(self, body: Body, locks: ExitStack) -> Body:
        """Return the body to send, arranging that the write lock is taken before it ends."""
        if body is None or isinstance(body, bytes):
            locks.enter_context(self.write_lock())
            return body

        def chunks() -> Iterator[bytes]:
            yield from body  # long uploads go side by side; nothing is saved before they end
            locks.enter_context(self.write_lock())

        return chunks()

    def download(
        self, path: FedoraPath, headers: Mapping[str, str] | None = None, patience: float = 1
    ) -> BinaryIO:
        """Open a resource's body as a stream. Raises unless the status is 200."""
        url = f"{self.origin}{path}"
        with self._failures(f"GET {url}"):
            response = self._send("GET", url, headers, None, patience)
            if response.status == 200:
                return io.BufferedReader(_Download(response, partial(self._failures, f"GET {url}")))
            reply = Reply(response.status, response.headers, response.data)
        if reply.status == 307:
            raise ConflictError(f"{url} became external content meanwhile. Retry.", "changed")
        raise _refusal(reply, f"GET {url}")

    @contextmanager
    def _failures(self, call: str) -> Iterator[None]:
        """Turn the HTTP library's exceptions into FedoraError."""
        try:
            yield
        except (requests.RequestException, exceptions.HTTPError) as error:
            self._refuse_if_given_up()
            message, code = _explain(error, self._setting)
            raise FedoraError(f"{call}: {message}", code) from error


class _Session(requests.Session):
    """A session that reads the environment only once, since that costs more than a request."""

    def __init__(self, origin: str, opener: Callable[..., object], retry: Retry | int = _RETRY):
        super().__init__()
        environment = self.merge_environment_settings(origin, {}, None, None, None)
        system = ssl.get_default_verify_paths()
        self.trust_env = False
        # requests alone does not take an address with its port in no_proxy.
        self.proxies = (
            {} if proxy_bypass(urlsplit(origin).netloc) else dict(environment["proxies"] or {})
        )
        if origin.startswith("https:"):
            ca_bundle = environment["verify"] if isinstance(environment["verify"], str) else None
            if ca_bundle and not os.path.exists(ca_bundle):
                raise FedoraError(
                    f"REQUESTS_CA_BUNDLE ({ca_bundle}) does not exist. Check it.", "tls"
                )
            self.verify = ca_bundle or system.cafile or system.capath or True
        self._origin, self._adapter = origin, _Adapter(opener, retry)
        self.mount(origin.partition("//")[0], self._adapter)

    @cached_property
    def _route(self) -> tuple[Any, str]:
        """The pool of connections, and what precedes a request's path: for a proxy, the origin."""
        adapter, request = self._adapter, requests.Request("HEAD", f"{self._origin}/").prepare()
        pool = adapter.get_connection_with_tls_context(request, self.verify, self.proxies)
        adapter.cert_verify(pool, self._origin, self.verify, None)  # type: ignore[no-untyped-call]
        return pool, adapter.request_url(request, self.proxies).removesuffix("/")

    def call(
        self, method: str, url: str, headers: Mapping[str, str], body: Body, timeout: Timeout
    ) -> BaseHTTPResponse:
        """Send a request to our server, and return the reply with its body unread.

        `send` would work out the proxy, the pool and the cookies afresh for each call, which
        is a third of the processor time that a small one takes.
        """
        request = requests.PreparedRequest()
        if _PLAIN_URL.fullmatch(url) and not body and not self.cookies:
            request.method, request.url = method, url
            request.prepare_headers(headers)
            request.prepare_content_length(None)
        else:
            request.prepare(method, url, headers, data=body, cookies=self.cookies)
        try:
            pool, prefix = self._route
            response: BaseHTTPResponse = pool.urlopen(
                method,
                prefix + request.path_url,
                request.body,
                request.headers,
                retries=self._adapter.max_retries,
                redirect=False,
                assert_same_host=False,
                timeout=timeout,
                chunked="Transfer-Encoding" in request.headers,
                preload_content=False,
            )
        except OSError as error:
            raise requests.ConnectionError(error) from error
        if "Set-Cookie" in response.headers:
            extract_cookies_to_jar(self.cookies, request, response)  # type: ignore[no-untyped-call]
        return response

    def get_redirect_target(self, resp: requests.Response) -> None:
        """Ignore redirects without parsing them, since a link's URL may be anything."""


class _Adapter(HTTPAdapter):
    """A transport adapter that has `opener` make each connection."""

    def __init__(self, opener: Callable[..., object], retry: Retry | int) -> None:
        super().__init__(max_retries=retry)
        self._opener = opener

    def get_connection_with_tls_context(self, *arguments: Any, **options: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*arguments, **options)
        pool.ConnectionCls = partial(self._opener, type(pool).ConnectionCls)
        return pool


class _Download(io.RawIOBase):
    def __init__(
        self, response: Streamed, failures: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._response, self._failures = response, failures

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        with self._failures():
            chunk = self._response.read(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        self._response.close()
        super().close()


def _explain(error: Exception, setting: str) -> tuple[str, str]:
    """Return a message and an error code for a failure of the connection."""
    cause = error.args[0] if isinstance(error, requests.RequestException) and error.args else error
    cause = cause.reason if isinstance(cause, exceptions.MaxRetryError) else cause
    if isinstance(cause, exceptions.ProxyError):
        return (
            "no connection through the proxy. Check http_proxy, https_proxy and no_proxy.",
            "unreachable",
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(cause):
        why = str(cause).partition("failed: ")[2].partition(" (_ssl")[0]
        return (
            f"its certificate is not trusted ({why.rstrip('.')}). Set REQUESTS_CA_BUNDLE to the"
            f" file of the authority that signed it, and check the host's name in {setting}.",
            "tls",
        )
    if any(sign in str(cause) for sign in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")):
        return f"that port does not speak TLS. Should {setting} begin with http://?", "tls"
    if isinstance(cause, exceptions.ConnectTimeoutError):
        return f"no connection. Is the server up, and is {setting} right?", "unreachable"
    if isinstance(cause, exceptions.TimeoutError):
        return "no answer in time. Retry when the server is less busy.", "timeout"
    return f"the connection broke ({cause}). Retry.", "connection-broke"


def _is_locked(reply: Reply) -> bool:
    return reply.status == 409 and b"by another transaction" in reply.data


def _refusal(reply: Reply, call: str) -> Exception:
    """Return the exception that an unwelcome status stands for."""
    status, body = reply.status, reply.data.decode(errors="replace")
    summary = f"{call} answered {status}"
    if status == 404:
        return NotFoundError(f"{summary}: there is no such resource. Check the id and FEDORA_URL.")
    if status == 410:
        return GoneError(f"{summary}: the resource was deleted.")
    if status == 412:
        return ConflictError(f"{summary}: someone else wrote to it meanwhile. Retry.", "changed")
    if status == 401:
        return FedoraError(f"{summary}. Check FEDORA_USER and FEDORA_PASSWORD.", "credentials")
    if status == 403:
        return FedoraError(f"{summary}. Check that FEDORA_USER may read and write it.", "forbidden")
    if status < 400:
        elsewhere = reply.headers.get("Location", "elsewhere")
        return FedoraError(
            f"{summary}, and leads to {elsewhere}. Correct FEDORA_URL.", "not-fedora"
        )
    reason = "" if body.lstrip().startswith("<") else body.strip().partition("\n")[0][:200]
    return FedoraError(
        f"{summary}{f' ({reason})' if reason else ''}. See Fedora's log for the cause, then retry.",
        "fedora-error" if status >= 500 or status == 429 else "fedora-refused",
    )
