"""Serving one client's connection: each request is parsed once, into a value, and answered."""

import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import formatdate
from functools import partial
from http.client import responses

import httptools

from filestore.errors import FilestoreError
from filestore.http.channel import Channel, IncomingBody, TooLongError, chunked, encode_head
from filestore.http.messages import Headers, Request, Response, plain_text
from filestore.text import printable

log = logging.getLogger("filestore")
_LONGEST_HEAD = 64 * 1024
# A stopping server closes only a connection that has been idle for this long, since a client
# cannot tell whether a request that crossed the close was carried out. Ruby's own limit is 2 s.
_IDLE_SECONDS_WHEN_STOPPING = 3
# The bounds of nginx's own lingering close.
_LINGER_SECONDS_IN_ALL, _LINGER_SECONDS_OF_SILENCE = 30, 5


@dataclass(frozen=True)
class Service:
    """What the connections of one worker share."""

    answer: Callable[[Request], Response]
    #: Once this is set, each connection ends after its next answer.
    stopping: threading.Event
    stall_seconds: float
    idle_seconds: float
    #: Given each request, its status, the bytes of its answer's body and the seconds it took.
    log_access: Callable[[Request, int, int, float], None] | None = None


class _Head:
    """Collects what httptools finds in a request's head."""

    def __init__(self) -> None:
        self.target = b""
        self.lines: list[tuple[str, str]] = []

    def on_url(self, url: bytes) -> None:
        self.target += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.lines.append((name.decode("latin-1"), value.decode("latin-1").rstrip(" \t")))


class Connection:
    """One client's connection, on a thread of its own."""

    def __init__(self, service: Service, accepted: socket.socket, client: str) -> None:
        self._service, self._client = service, client
        self._channel = Channel(accepted, service.stall_seconds)

    def serve(self) -> None:
        """Answer requests until either side ends the connection."""
        try:
            while self._await_request():
                if not self._serve_one():
                    self._linger()
                    break
        except (OSError, EOFError):
            pass  # the client has gone, or has stalled
        finally:
            self._channel.close()

    def _await_request(self) -> bool:
        since, service = time.monotonic(), self._service
        while not self._channel.wait_for_data():
            is_stopping = service.stopping.is_set()
            limit = _IDLE_SECONDS_WHEN_STOPPING if is_stopping else service.idle_seconds
            if time.monotonic() - since > limit:
                return False
        return True

    def _serve_one(self) -> bool:
        """Answer one request. True if the connection can carry another."""
        try:
            request, body = self._read_request()
        except (TooLongError, httptools.HttpParserError, ValueError) as error:
            status = 431 if isinstance(error, TooLongError) else 400
            refusal = plain_text(status, f"The request is not valid HTTP/1.1: {error}.")
            self._send(refusal, "GET", "1.1", keep_alive=False)
            return False
        response = self._answer(request)
        options = request.headers.text("Connection").lower()
        keep_alive = "close" not in options if request.version == "1.1" else "keep-alive" in options
        if not body.is_finished and "Expect" not in request.headers and 0 < (body.size or 0) < 8192:
            with suppress(OSError, EOFError):
                body.read(8192)
        keep_alive = keep_alive and body.is_finished and not self._service.stopping.is_set()
        size = 0
        try:
            size, keep_alive = self._send(
                response, request.method, request.version, keep_alive=keep_alive
            )
        finally:
            if response.on_close:
                response.on_close()
            if self._service.log_access:
                seconds = time.time() - request.arrived
                self._service.log_access(request, response.status, size, seconds)
        return keep_alive

    def _read_request(self) -> tuple[Request, IncomingBody]:
        channel, head = self._channel, _Head()
        data = channel.read_through(b"\r\n\r\n", _LONGEST_HEAD, channel.patience / 2)
        parser = httptools.HttpRequestParser(head)
        with suppress(httptools.HttpParserUpgrade):  # an offer, such as h2c, that we may ignore
            parser.feed_data(data)
        headers, version = Headers(head.lines), parser.get_http_version()
        coding = headers.text("Transfer-Encoding").lower()
        if not head.target or version not in ("1.0", "1.1") or coding not in ("", "chunked"):
            raise ValueError("its first line or its Transfer-Encoding is not supported")
        invite = None
        if headers.text("Expect").lower() == "100-continue" and version == "1.1":
            invite = partial(channel.write, b"HTTP/1.1 100 Continue\r\n\r\n")
        size = None if coding else int(headers.text("Content-Length") or 0)
        body = IncomingBody(channel, size, is_chunked=bool(coding), before_reading=invite)
        method, target = parser.get_method().decode(), head.target.decode("latin-1")
        return Request(method, target, headers, body, self._client, version, time.time()), body

    def _answer(self, request: Request) -> Response:
        try:
            return self._service.answer(request)
        except Exception:
            log.exception("%s %s failed.", request.method, loggable_path(request))
            return plain_text(500, "filestore failed to answer. Its log has the cause.")

    def _send(
        self, response: Response, method: str, version: str, *, keep_alive: bool
    ) -> tuple[int, bool]:
        """Frame and send an answer. Gives its body's size, and whether to keep the connection."""
        status, body, headers = response.status, response.body, list(response.headers)
        names = [name.lower() for name, _ in headers]
        if method == "HEAD" or status in (204, 304):
            if "content-length" not in names and isinstance(body, bytes) and body:
                headers.append(("Content-Length", str(len(body))))
            body = b""
        elif isinstance(body, bytes):
            if "content-length" in names:
                del headers[names.index("content-length")]
            headers.append(("Content-Length", str(len(body))))
        elif "content-length" not in names and version == "1.1":
            headers.append(("Transfer-Encoding", "chunked"))
            body = chunked(body)
        elif "content-length" not in names:
            keep_alive = False
        if "date" not in names:
            headers.append(("Date", formatdate(usegmt=True)))
        if not keep_alive or version != "1.1":
            headers.append(("Connection", "keep-alive" if keep_alive else "close"))
        head = encode_head(f"HTTP/1.1 {status} {responses.get(status, '')}", headers)
        if isinstance(body, bytes):
            self._channel.write(head + body)
            return len(body), keep_alive
        self._channel.write(head)
        size, pieces = 0, iter(body)
        while True:
            try:
                piece = next(pieces, None)
            except (FilestoreError, OSError) as error:
                # The headers have gone, so only a broken connection can tell the client.
                log.error("A download was broken off: %s", printable(str(error)))
                raise ConnectionAbortedError from error
            if piece is None:
                return size, keep_alive
            self._channel.write(piece)
            size += len(piece)

    def _linger(self) -> None:
        """Let the client hang up first. A close with bytes unread would reset our answer."""
        deadline = time.monotonic() + _LINGER_SECONDS_IN_ALL
        self._channel.socket.shutdown(socket.SHUT_WR)
        self._channel.patience = _LINGER_SECONDS_OF_SILENCE
        while time.monotonic() < deadline:
            self._channel.read_some(2**18)


def loggable_path(request: Request) -> str:
    """Return the request's path with no host, query or parameter: those may hold a secret."""
    path = request.path if request.path.startswith("/") else "/" + request.path.split("/", 3)[-1]
    return printable(path.partition(";")[0])
