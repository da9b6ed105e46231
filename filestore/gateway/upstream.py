"""The connections to Fedora. Paths and headers go as they are given, and no redirect is followed.

The gateway never goes through a proxy: `http_proxy` and `https_proxy` are ignored.
It does not use `requests`, which would respell paths and share cookies among clients.
"""

import os
import re
import socket
import ssl
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, nullcontext, suppress
from urllib.parse import urlsplit

from filestore.errors import FedoraError
from filestore.fedora.http import Body, Http, WriteLock
from filestore.http.channel import Channel, IncomingBody, MalformedError, chunked, encode_head
from filestore.http.messages import READ_METHODS, Changes, Headers, Response

_CONNECT_SECONDS, _ANSWER_SECONDS = 10, 600
# Tomcat closes a connection that was idle for 20 seconds, and Jetty one after 30.
_KEPT_SECONDS, _MOST_KEPT = 15, 64
_LONGEST_HEAD = 1024 * 1024
#: A body up to this size is read at once, which frees its connection.
_SMALL = 64 * 1024
_PIECE = 256 * 1024
_STATUS = re.compile(r"HTTP/1\.([01]) ([1-5]\d\d)")
# Fedora 4 puts these into a header for a file name that has a language tag.
_CONTROLS = bytes([*range(9), 11, 12, *range(14, 32), 127])
_CONTROLS_TO_SPACES = bytes.maketrans(_CONTROLS, b" " * len(_CONTROLS))
_BROKEN = (OSError, EOFError)


class Reply:
    """Fedora's reply. A large body is still on the connection, until it is read or closed."""

    def __init__(
        self, upstream: "Upstream", channel: Channel, status: int, headers: Headers, method: str
    ) -> None:
        self.status, self.headers = status, headers
        #: How long Fedora took, less any wait for the write lock.
        self.seconds = 0.0
        self._upstream, self._channel = upstream, channel
        is_chunked = "chunked" in headers.text("Transfer-Encoding").lower()
        length = headers.text("Content-Length")
        size = int(length) if length.isdecimal() and not is_chunked else None
        if method == "HEAD" or status in (204, 304):
            size, is_chunked = 0, False
        self._body = IncomingBody(channel, size, is_chunked=is_chunked)
        self._is_reusable = "close" not in headers.text("Connection").lower() and (
            is_chunked or size is not None
        )
        self._is_open, self._unread = True, b""

    def read_ahead(self) -> None:
        """Take in the start of the body, which is usually all of it."""
        self._unread = self._read(_SMALL)

    def _read(self, count: int) -> bytes:
        try:
            piece = self._body.read(count)
        except _BROKEN as error:
            self.close()
            raise self._upstream.explain(error) from error
        if self._body.is_finished:
            self.close()
        return piece

    def read(self, count: int, /) -> bytes:
        """Up to `count` further bytes of the body. Empty at its end."""
        piece, self._unread = self._unread[:count], self._unread[count:]
        return piece or self._read(count)

    @property
    def data(self) -> bytes:
        """The whole body, or all that has not been taken by `read`."""
        if not self._body.is_finished:
            self._unread = b"".join(self.pieces())
        return self._unread

    def pieces(self) -> Iterator[bytes]:
        """Yield the body, piece by piece."""
        while piece := self.read(_PIECE):
            yield piece

    def close(self) -> None:
        """Give the connection back, or drop it if some of the body is unread."""
        if self._is_open:
            self._is_open = False
            if self._body.is_finished and self._is_reusable:
                self._upstream.keep(self._channel)
            else:
                self._channel.close()

    def relayed(self, changes: Changes | None = None) -> Response:
        """Return this reply as our answer, with any changes to its headers."""
        headers = self.headers.forwarded(changes or {})
        if self._body.is_finished:
            return Response(self.status, headers, self._unread)
        return Response(self.status, headers, self.pieces(), self.close)

    def with_body(self, body: bytes | Iterable[bytes], changes: Changes | None = None) -> Response:
        """Return an answer with this reply's status and headers, and another body."""
        return Response(self.status, self.headers.forwarded(changes or {}), body, self.close)


class Upstream:
    """The one server that the gateway talks to. Safe to share between threads."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.host = parts.netloc
        self._tls = _tls_context() if parts.scheme == "https" else None
        self._address = parts.hostname or "", parts.port or (443 if self._tls else 80)
        self._kept: deque[tuple[Channel, float]] = deque()

    def send(
        self,
        method: str,
        target: str,
        headers: list[tuple[str, str]],
        body: Body = None,
        *,
        write_lock: WriteLock = nullcontext,
        patience: float = _ANSWER_SECONDS,
    ) -> Reply:
        """Make one call. `write_lock` is held from the last piece of `body` to the reply.

        A body that is not `bytes` goes in chunks, unless `headers` has its Content-Length.
        """
        started = time.monotonic()
        if isinstance(body, bytes):
            headers = [*headers, ("Content-Length", str(len(body)))]
        elif body is not None and all(name.lower() != "content-length" for name, _ in headers):
            headers, body = [*headers, ("Transfer-Encoding", "chunked")], chunked(body)
        head = encode_head(f"{method} {target} HTTP/1.1", headers)
        # Only a read may be sent twice: a write whose reply was lost may have happened.
        can_retry = method in READ_METHODS and body is None
        while True:
            channel = self._take_kept(check=not can_retry)
            is_last_try = not (channel and can_retry)
            channel = channel or self._connect()
            channel.patience = patience
            try:
                if can_retry:
                    channel.write(head)
                    reply = self._read_reply(channel, method)
                else:
                    reply, waited = self._send_locked(channel, method, head, body, write_lock)
                    started += waited
            except BaseException as error:
                channel.close()
                if not isinstance(error, _BROKEN):
                    raise
                if is_last_try or isinstance(error, TimeoutError):
                    raise self.explain(error) from error
            else:
                reply.read_ahead()
                reply.seconds = time.monotonic() - started
                return reply

    def _send_locked(
        self, channel: Channel, method: str, head: bytes, body: Body, write_lock: WriteLock
    ) -> tuple[Reply, float]:
        """Send a write. Gives the reply, and the seconds spent waiting for the lock."""
        last, waited, is_whole = head, 0.0, False
        with ExitStack() as locks:
            # Fedora hangs up on a body that it refuses, and its reply then says why.
            with suppress(BrokenPipeError, ConnectionResetError):
                if body is None or isinstance(body, bytes):
                    last += body or b""
                else:
                    for piece in body:
                        channel.write(last)
                        last = piece
                before = time.monotonic()
                locks.enter_context(write_lock())
                waited = time.monotonic() - before
                channel.write(last)
                is_whole = True
            return self._read_reply(channel, method, is_reusable=is_whole), waited

    def _read_reply(self, channel: Channel, method: str, *, is_reusable: bool = True) -> Reply:
        while True:
            head = channel.read_through(b"\r\n\r\n", _LONGEST_HEAD).translate(_CONTROLS_TO_SPACES)
            first, *lines = head[:-4].decode("latin-1").split("\r\n")
            if not (match := _STATUS.match(first)):
                raise MalformedError("its answer is not HTTP")
            if int(match[2]) >= 200:
                break
        if not head.count(b"\n") == head.count(b"\r") == len(lines) + 2:
            lines = [re.sub("[\r\n]", " ", line) for line in lines]
        fields = [line.partition(":") for line in lines]
        pairs = [(name, value.strip(" \t")) for name, colon, value in fields if colon]
        if match[1] == "0" or not is_reusable:
            pairs.append(("Connection", "close"))
        return Reply(self, channel, int(match[2]), Headers(pairs), method)

    def keep(self, channel: Channel) -> None:
        """Keep a connection for a later call."""
        now = time.monotonic()
        self._kept.append((channel, now))
        with suppress(IndexError):
            while len(self._kept) > _MOST_KEPT or now - self._kept[0][1] > _KEPT_SECONDS:
                self._kept.popleft()[0].close()

    def _take_kept(self, *, check: bool) -> Channel | None:
        while True:
            try:
                channel, since = self._kept.pop()
            except IndexError:
                return None
            if time.monotonic() - since < _KEPT_SECONDS and not (check and channel.is_readable()):
                return channel
            channel.close()

    def _connect(self) -> Channel:
        try:
            connection = socket.create_connection(self._address, _CONNECT_SECONDS)
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_hostname=self._address[0])
        except ssl.SSLError as error:
            raise FedoraError(
                f"No TLS connection to Fedora at {self.host} ({error.reason}). Check FEDORA_URL,"
                " and set REQUESTS_CA_BUNDLE to the authority that signed its certificate.",
                "tls",
            ) from error
        except OSError as error:
            raise FedoraError(
                f"No connection to Fedora at {self.host}. Is the server up, and is FEDORA_URL"
                " right?",
                "unreachable",
            ) from error
        return Channel(connection, _ANSWER_SECONDS)

    def explain(self, error: BaseException) -> FedoraError:
        """Our error for a connection that failed in the middle of a call."""
        if isinstance(error, TimeoutError):
            return FedoraError(
                f"Fedora at {self.host} gave no answer in time. See its log, then retry.", "timeout"
            )
        return FedoraError(
            f"Fedora at {self.host} broke off ({error}). See its log, then retry.",
            "connection-broke",
        )


def _tls_context() -> ssl.SSLContext:
    bundle = os.environ.get("REQUESTS_CA_BUNDLE") or None
    if bundle and not os.path.exists(bundle):
        raise FedoraError(f"REQUESTS_CA_BUNDLE ({bundle}) does not exist. Check it.", "tls")
    if bundle and os.path.isdir(bundle):
        return ssl.create_default_context(capath=bundle)
    return ssl.create_default_context(cafile=bundle)


class OwnCalls(Http):
    """The Fedora client's transport inside the gateway: the same connections, by the same rules."""

    def __init__(self, upstream: Upstream, url: str, auth: tuple[str, str] | None) -> None:
        super().__init__(url, auth)
        self._upstream = upstream

    def _send(
        self, method: str, url: str, headers: Mapping[str, str] | None, body: Body, patience: float
    ) -> Reply:
        given = {"Host": self._upstream.host, "Accept": "*/*", **self.headers, **(headers or {})}
        target, lines = url.removeprefix(self.origin) or "/", list(given.items())
        if body is None and method not in READ_METHODS:
            body = b""
        # Like the usual transport, it retries a read that Fedora failed to answer.
        for pause in (0.1, 0.4, None):
            reply = self._upstream.send(
                method, target, lines, body, patience=self.timeout * patience
            )
            if pause is None or reply.status < 500 or method not in READ_METHODS:
                break
            reply.close()
            time.sleep(pause)
        return reply
