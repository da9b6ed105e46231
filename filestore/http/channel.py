"""Reading and writing HTTP/1.1 on one socket, towards a client or towards a server."""

import re
import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Iterable, Iterator

#: How often a thread that waits on a socket looks at the clock.
_TICK_SECONDS = 0.5
_TICK = struct.pack("ll", 0, int(_TICK_SECONDS * 1e6))
_READ_SIZE = 64 * 1024
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,15})[ \t]*(;[^\r\n]*)?\r\n")


class MalformedError(ConnectionError):
    """The peer sent something that is not HTTP."""


class TooLongError(MalformedError):
    """The peer's headers exceed the limit."""


class Channel:
    """A socket with a read buffer. Raises TimeoutError after a stall of `patience` seconds."""

    def __init__(self, connection: socket.socket, patience: float) -> None:
        self.socket, self.patience = connection, patience
        self._buffer = b""
        if isinstance(connection, ssl.SSLSocket):
            connection.settimeout(_TICK_SECONDS)
        else:
            # Python's own timeout would cost a further system call for each read and write.
            connection.setblocking(True)
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                connection.setsockopt(socket.SOL_SOCKET, option, _TICK)
        if connection.family != socket.AF_UNIX:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        """Close the socket."""
        self.socket.close()

    def wait_for_data(self) -> bool:
        """Wait for one tick. True if there is something to read; raises if the peer has closed."""
        if not self._buffer:
            try:
                self._buffer = self._receive(_READ_SIZE, deadline=0)  # one try
            except TimeoutError:
                return False
        return True

    def is_readable(self) -> bool:
        """Whether the peer has sent something that is unread, or has closed."""
        waiting = select.poll()
        waiting.register(self.socket, select.POLLIN)
        return bool(self._buffer or waiting.poll(0))

    def read_through(self, end: bytes, limit: int, seconds: float | None = None) -> bytes:
        """Read up to and including `end`, which must come within `limit` bytes and `seconds`."""
        deadline = time.monotonic() + (seconds or self.patience)
        while (position := self._buffer.find(end, 0, limit)) < 0:
            if len(self._buffer) >= limit:
                raise TooLongError(f"the headers exceed {limit} bytes")
            if time.monotonic() > deadline:
                raise TimeoutError("the headers took too long")
            self._buffer += self._receive(_READ_SIZE, deadline)
        return self.read_some(position + len(end))

    def read_some(self, count: int) -> bytes:
        """Read between one and `count` bytes. Raises EOFError if the peer has closed."""
        if not self._buffer:
            self._buffer = self._receive(max(count, _READ_SIZE), time.monotonic() + self.patience)
        piece, self._buffer = self._buffer[:count], self._buffer[count:]
        return piece

    def _receive(self, count: int, deadline: float) -> bytes:
        while True:
            try:
                piece = self.socket.recv(count)
            except (TimeoutError, BlockingIOError):
                if time.monotonic() > deadline:
                    raise TimeoutError("the other side stalled") from None
                continue
            if not piece:
                raise EOFError("the connection was closed")
            return piece

    def write(self, data: bytes) -> None:
        """Send all of `data`. The timeout starts again whenever bytes are sent."""
        rest, deadline = memoryview(data), time.monotonic() + self.patience
        while rest:
            try:
                rest = rest[self.socket.send(rest) :]
            except (TimeoutError, BlockingIOError):
                if time.monotonic() > deadline:
                    raise TimeoutError("the other side stalled") from None
            else:
                deadline = time.monotonic() + self.patience


class IncomingBody:
    """A body on a channel: of `size` bytes, in chunks, or else until the peer closes.

    `before_reading` is called once, before the first read, as for sending `100 Continue`.
    """

    def __init__(
        self,
        channel: Channel,
        size: int | None,
        *,
        is_chunked: bool = False,
        before_reading: Callable[[], object] | None = None,
    ) -> None:
        self.size, self.is_finished = size, size == 0
        #: The time spent waiting for it.
        self.seconds = 0.0
        self._channel, self._is_chunked, self._before_reading = channel, is_chunked, before_reading
        self._left, self._is_first_chunk = size or 0, True

    def read(self, count: int, /) -> bytes:
        """Return the next `count` bytes, or fewer at its end. Raises if the sender broke off."""
        if self.is_finished:
            return b""
        if self._before_reading:
            self._before_reading()
            self._before_reading = None
        pieces, started = [], time.monotonic()
        try:
            while count and not self.is_finished:
                pieces.append(self._read_some(count))
                count -= len(pieces[-1])
        finally:
            self.seconds += time.monotonic() - started
        return b"".join(pieces)

    def _read_some(self, count: int) -> bytes:
        if self._is_chunked:
            if not self._left:
                self._begin_chunk()
                if self.is_finished:
                    return b""
        elif self.size is None:
            try:
                return self._channel.read_some(count)
            except EOFError:
                self.is_finished = True
                return b""
        piece = self._channel.read_some(min(count, self._left))
        self._left -= len(piece)
        self.is_finished = not (self._left or self._is_chunked)
        return piece

    def _begin_chunk(self) -> None:
        if not self._is_first_chunk:
            self._channel.read_through(b"\r\n", limit=2)
        self._is_first_chunk = False
        match = _CHUNK_SIZE.fullmatch(self._channel.read_through(b"\r\n", limit=4096))
        if not match:
            raise MalformedError("a chunk does not begin with its size")
        self._left = int(match[1], 16)
        if self._left:
            return
        for _ in range(100):
            if self._channel.read_through(b"\r\n", limit=8192) == b"\r\n":
                self.is_finished = True
                return
        raise MalformedError("the body has too many trailers")


def encode_head(first_line: str, headers: Iterable[tuple[str, str]]) -> bytes:
    """Return a message's first line and headers, as they are sent."""
    lines = [first_line, *[f"{name}: {value}" for name, value in headers], "", ""]
    head = "\r\n".join(lines)
    if not head.count("\n") == head.count("\r") == len(lines) - 1:
        raise ValueError("A header holds a line break.")
    return head.encode("latin-1", "replace")


def chunked(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Return a body in chunked framing."""
    for piece in filter(None, pieces):
        yield b"%x\r\n%b\r\n" % (len(piece), piece)
    yield b"0\r\n\r\n"
