"""Calls to Fedora in the sender's name, with their headers and credentials.

They go by urllib3: requests would respell paths, and keep one sender's cookies for the next.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from urllib.parse import urlsplit

from flask import Response, request
from urllib3 import BaseHTTPResponse, HTTPHeaderDict, PoolManager, exceptions
from urllib3.util import SKIP_HEADER, Retry, Timeout

from filestore.digests import CHUNK, chunks_of
from filestore.errors import FedoraError, StorageError

Reply = BaseHTTPResponse
Turn = Callable[[], AbstractContextManager[object]]
#: Changes to the sender's headers. None takes one away.
Changes = Mapping[str, str | None]
READS = ("GET", "HEAD", "OPTIONS")
CONDITIONS = ("If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since")
UNCONDITIONAL: Changes = dict.fromkeys((*CONDITIONS, "If-State-Token"))
_ONE_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authorization", "te", "trailer", "transfer-encoding"}
    | {"upgrade", "expect"}
)
_PATIENCE = Timeout(connect=10, read=600)
# A kept connection may have closed. Only reads go again: a write may have happened.
_RETRY = Retry(total=1, allowed_methods=READS, respect_retry_after_header=False)
_SMALL = 64 * 1024


class Upstream:
    """The one server that the gateway talks to. Redirects are never followed."""

    def __init__(self, url: str) -> None:
        authorities = os.environ.get("REQUESTS_CA_BUNDLE") or None
        pools = PoolManager(maxsize=64, ca_certs=authorities)
        self._pool, self._origin = pools.connection_from_url(url), urlsplit(url).netloc

    def send(
        self,
        method: str,
        target: str,
        changes: Changes | None = None,
        body: bytes | Iterable[bytes] | None = None,
        turn: Turn = nullcontext,
    ) -> Reply:
        """The reply's body is still to be read. `turn` is held from our last byte to its first."""
        headers = HTTPHeaderDict({"User-Agent": SKIP_HEADER, "Accept-Encoding": SKIP_HEADER})
        for name, value in request.headers:
            if name.lower() not in _ONE_HOP:
                headers[name] = value
        if body is None or isinstance(body, bytes):
            headers.discard("Content-Length")
        for name, change in (changes or {}).items():
            headers.discard(name)
            if change is not None:
                headers[name] = change
        is_slow = target.endswith(("/fcr:backup", "/fcr:restore"))
        with self.failures(), ExitStack() as held:
            return self._pool.urlopen(
                method,
                target,
                _in_turn(body, turn, held),
                headers,
                retries=_RETRY if method in READS else False,
                redirect=False,
                assert_same_host=False,
                timeout=Timeout(connect=10, read=None) if is_slow else _PATIENCE,
                preload_content=False,
                decode_content=False,
            )

    def ask(self, method: str, target: str, changes: Changes | None = None) -> Reply:
        """A read that the sender did not ask for, so none of their conditions or body go along."""
        plain = dict.fromkeys(("Content-Type", "Range", "Prefer", "Want-Digest", "Accept-Datetime"))
        wanted = {"Accept": "*/*", "Accept-Encoding": "identity", **(changes or {})}
        reply = self.send(method, target, {**UNCONDITIONAL, **plain, **wanted})
        self.read(reply)
        return reply

    def read(self, reply: Reply) -> bytes:
        with self.failures():
            return reply.data or b""

    def require_success(self, reply: Reply, doing: str) -> None:
        reason = self.read(reply).decode(errors="replace").strip().partition("\n")[0][:200]
        if reply.status >= 300:
            raise FedoraError(f"Fedora would not {doing}: {reply.status} {reason}. Repeat.")

    def relay(self, reply: Reply) -> Response:
        """Fedora's answer, as it is."""
        length = reply.headers.get("Content-Length", "")
        is_small = length.isdigit() and int(length) <= _SMALL
        if reply.closed or is_small or request.method == "HEAD" or reply.status in (204, 304):
            data = self.read(reply)
            answer = answer_like(reply, [data])
            if request.method != "HEAD" and "Content-Length" in answer.headers:
                answer.headers["Content-Length"] = len(data)
            return answer
        return answer_like(reply, self.chunks(reply))

    def chunks(self, reply: Reply) -> Iterator[bytes]:
        try:
            with self.failures():
                yield from reply.stream(CHUNK, decode_content=False)
        finally:
            if not reply.closed:
                reply.close()  # the rest would be taken for the next reply
            reply.release_conn()

    @contextmanager
    def failures(self) -> Iterator[None]:
        try:
            yield
        except exceptions.HTTPError as error:
            cause = error.reason if isinstance(error, exceptions.MaxRetryError) else error
            said = f"Fedora, at {self._origin},"
            if isinstance(cause, exceptions.ConnectTimeoutError):
                raise FedoraError(f"{said} cannot be reached. Is it up?", "unreachable") from error
            if isinstance(cause, exceptions.TimeoutError):
                raise FedoraError(f"{said} gave no answer in time. Repeat.", "timeout") from error
            raise FedoraError(
                f"{said} broke off ({type(cause).__name__}). Repeat.", "connection-broke"
            ) from error


def _in_turn(
    body: bytes | Iterable[bytes] | None, turn: Turn, held: ExitStack
) -> bytes | Iterable[bytes] | None:
    if body is None or isinstance(body, bytes):
        held.enter_context(turn())
        return body

    def chunks() -> Iterator[bytes]:
        # Fedora starts to save at the last chunk, so only that waits. A slow sender stops no one.
        before = b""
        for chunk in body:
            if before:
                yield before
            before = chunk
        held.enter_context(turn())
        yield before

    return chunks()


def answer_like(reply: Reply, body: Iterable[bytes], status: int | None = None) -> Response:
    """An answer with the reply's headers."""
    dropped = _ONE_HOP | {"date", "server"}
    headers = [each for each in reply.headers.iteritems() if each[0].lower() not in dropped]
    answer = Response(iter(body), status or reply.status, headers)
    if "Content-Type" not in reply.headers:
        del answer.headers["Content-Type"]
    return answer


def sent_body() -> bytes | Iterator[bytes]:
    """The request's body. It raises in place of its end if the sender broke off."""
    size = request.content_length
    if size is None and "Transfer-Encoding" not in request.headers:
        return b""

    def chunks() -> Iterator[bytes]:
        count = 0
        for chunk in chunks_of(request.stream):
            count += len(chunk)
            yield chunk
        if size not in (None, count):
            raise StorageError(
                f"The upload ended after {count} of {size} bytes. Nothing was kept; send it again.",
                "stream-broke",
            )

    return b"".join(chunks()) if size is not None and size <= _SMALL else chunks()
