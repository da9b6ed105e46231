"""HTTP requests and responses as plain values, which a handler takes and returns."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

#: Headers to set in place of any of the same name. A value of None removes the header.
Changes = Mapping[str, str | None]
READ_METHODS = ("GET", "HEAD", "OPTIONS")
_HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authorization", "proxy-connection", "te", "trailer"}
    | {"transfer-encoding", "upgrade", "expect"}
)


class Headers(Mapping[str, str]):
    """A message's header lines, in their order and spelling.

    Names are looked up in any case. The values of a repeated name are joined by commas.
    """

    __slots__ = ("_names", "_values", "lines")

    def __init__(self, lines: Iterable[tuple[str, str]] = ()) -> None:
        self.lines = tuple(lines)
        self._names = [name.lower() for name, _ in self.lines]
        values: dict[str, str] = {}
        for name, (_, value) in zip(self._names, self.lines, strict=True):
            values[name] = f"{values[name]}, {value}" if name in values else value
        self._values = values

    def __getitem__(self, name: str) -> str:
        return self._values[name.lower()]

    def __contains__(self, name: object) -> bool:
        return str(name).lower() in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def text(self, name: str) -> str:
        """Return the header's value, or an empty string if there is none."""
        return self._values.get(name.lower(), "")

    def changed(self, changes: Changes) -> "Headers":
        """Return a copy with these changes made."""
        return Headers(_apply(changes, self.lines, self._names))

    def forwarded(self, changes: Changes) -> list[tuple[str, str]]:
        """Return the lines that a proxy passes on (RFC 9110, 7.6.1), with these changes made."""
        dropped = _HOP_BY_HOP
        if options := self._values.get("connection"):
            dropped |= {name.strip() for name in options.lower().split(",")} - {"content-length"}
        return _apply(changes, self.lines, self._names, dropped)


def _apply(
    changes: Changes,
    lines: Iterable[tuple[str, str]],
    names: list[str],
    dropped: frozenset[str] = frozenset(),
) -> list[tuple[str, str]]:
    """The `lines`, whose `names` are given in lower case, less those `dropped` and changed."""
    changed = {name.lower() for name in changes}
    kept = [
        line
        for name, line in zip(names, lines, strict=True)
        if name not in dropped and name not in changed
    ]
    return kept + [(name, value) for name, value in changes.items() if value is not None]


class Body(Protocol):
    """A body that is still to be read."""

    #: Its declared size. None if it comes in chunks.
    size: int | None
    #: The time spent so far in waiting for it.
    seconds: float

    def read(self, count: int, /) -> bytes:
        """Return the next `count` bytes, or fewer at its end. Raises if the sender broke off."""


@dataclass(frozen=True)
class Request:
    """One request, whose headers have arrived."""

    method: str
    #: The path and query, as the client spelled them.
    target: str
    headers: Headers
    body: Body
    #: The address of the peer. Empty on a Unix socket.
    client: str = ""
    version: str = "1.1"
    #: When its headers arrived, in seconds since the epoch.
    arrived: float = 0.0

    @property
    def path(self) -> str:
        """The target without its query."""
        return self.target.partition("?")[0]

    @property
    def is_read(self) -> bool:
        """Whether its method changes nothing."""
        return self.method in READ_METHODS

    @property
    def credentials(self) -> tuple[str, str] | None:
        """The user name and password of Basic authentication, if it has them."""
        scheme, _, encoded = self.headers.text("Authorization").partition(" ")
        if scheme.lower() != "basic":
            return None
        try:
            decoded = base64.b64decode(encoded.strip()).decode(errors="surrogateescape")
        except ValueError:
            return None
        user, _, password = decoded.partition(":")
        return (user, password) if user else None


@dataclass(frozen=True)
class Response:
    """An answer. The server frames it, and sets the Content-Length of a body that is `bytes`."""

    status: int
    headers: list[tuple[str, str]] = field(default_factory=list)
    body: bytes | Iterable[bytes] = b""
    #: Called when the answer has been sent, or could not be.
    on_close: Callable[[], object] | None = None

    def changed(self, changes: Changes) -> "Response":
        """Return a copy with these changes made to its headers."""
        headers = _apply(changes, self.headers, [name.lower() for name, _ in self.headers])
        return Response(self.status, headers, self.body, self.on_close)


def plain_text(status: int, text: str, headers: Iterable[tuple[str, str]] = ()) -> Response:
    """Return a short answer of our own, which no cache keeps."""
    usual = [
        ("Content-Type", "text/plain; charset=utf-8"),
        ("Cache-Control", "no-store"),
        ("X-Content-Type-Options", "nosniff"),
    ]
    return Response(status, [*usual, *headers], f"{text}\n".encode(errors="replace"))
