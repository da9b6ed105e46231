"""A resource's path on a Fedora server."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from urllib.parse import quote, unquote, urlsplit


@lru_cache(512)
def _encoded_step(name: str) -> str:
    """Return a slash and the encoded name. The same few recur in each of an object's requests."""
    return "/" + quote(name, "!$&'()*+,=:@", errors="replace")


@dataclass(frozen=True, order=True)
class FedoraPath:
    """A path on a Fedora server, as a tuple of decoded names.

    `str()` encodes each name exactly once, as a request needs it.
    """

    names: tuple[str, ...] = ()

    @classmethod
    def listed(cls, uri: str) -> "FedoraPath":
        """Parse a URI that Fedora gave, or that we recorded. There `;` is part of a name.

        Fedora names resources by the Host header that it sees; only the path is ours to use.
        """
        return cls() / unquote(urlsplit(uri).path)

    @classmethod
    def requested(cls, target: str, *, plus_is_space: bool = False) -> "FedoraPath":
        """Parse a request's raw path as Fedora does. There `;` begins a parameter."""
        steps = (step.partition(";")[0] for step in target.partition("?")[0].split("/"))
        text = unquote("/".join(steps))
        return cls() / (text.replace("+", " ") if plus_is_space else text)

    def __str__(self) -> str:
        return "".join(map(_encoded_step, self.names))

    def __truediv__(self, decoded: str) -> "FedoraPath":
        return FedoraPath((*self.names, *filter(None, decoded.split("/"))))

    @property
    def name(self) -> str:
        """The last name in the path, or "" if it has none."""
        return self.names[-1] if self.names else ""

    @property
    def parent(self) -> "FedoraPath":
        """The path without its last name."""
        return FedoraPath(self.names[:-1])

    @property
    def root(self) -> "FedoraPath":
        """Fedora's REST root."""
        return FedoraPath(self.names[: self.names.index("rest") + 1 if "rest" in self.names else 0])

    @property
    def key(self) -> str:
        """The path below the REST root, which survives a move to another host or context."""
        return "/".join(self.names[len(self.root.names) :])

    @property
    def resource(self) -> "FedoraPath":
        """The path without its `service`."""
        return FedoraPath(tuple(takewhile(lambda name: not name.startswith("fcr:"), self.names)))

    @property
    def service(self) -> tuple[str, ...]:
        """The names from the first `fcr:` on, such as ("fcr:versions", "version1")."""
        return self.names[len(self.resource.names) :]

    def is_inside(self, other: "FedoraPath") -> bool:
        """Whether this path is strictly below `other`, with no step that could lead out again."""
        start, rest = self.names[: len(other.names)], self.names[len(other.names) :]
        return start == other.names and bool(rest) and not {".", ".."} & {*rest}
