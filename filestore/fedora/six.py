"""Fedora 6 and 7, where every write makes a memento unless that was turned off."""

import os
import re
from collections.abc import Iterator, Mapping
from itertools import islice, product
from urllib.parse import quote, unquote, urlsplit

from filestore.bag.names import UNKNOWN_TYPE
from filestore.errors import FedoraError, GoneError, NotFoundError
from filestore.fedora.mementos import WithMementos
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import range_bounds

# The escapes that spell one character.
_ESCAPE = re.compile(r"(%[0-7][0-9a-f]|%[c-f][0-9a-f](?:%[89ab][0-9a-f])*|%[0-9a-f]{2})", re.I)


class Fedora6(WithMementos):
    """The client for Fedora 6 and 7."""

    name = "Fedora 6"
    digest_algorithm = "sha512"
    _plus_is_space = False
    _suffix_ranges: bool | None = None

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        """Whether the server has mementos, and gives its containers a timemap."""
        return WithMementos.recognises(headers) and 'rel="timemap"' in headers.get("Link", "")

    def checksum_urn(self, algorithm: str, digest: str) -> str:
        """Return a checksum as descriptions spell it, which here is `sha-256` with a hyphen."""
        return super().checksum_urn("sha-256" if algorithm == "sha256" else algorithm, digest)

    def byte_range(self, header: str, size: int) -> range | None:
        """Return the bytes that a Range header gets by this server's rule, or None for a 416."""
        old_rule = super().byte_range(header, size)
        first, last = range_bounds(header)
        # From 6.5.1 on, `bytes=-9` is the last nine bytes, and an end past the file is cut back.
        start = max(0, size - (last or 0)) if first is None else first
        stop = size if first is None or last is None else min(last + 1, size)
        new_rule = range(start, stop) or None
        return new_rule if new_rule != old_rule and self._has_suffix_ranges() else old_rule

    def _has_suffix_ranges(self) -> bool:
        """Try the server's rule once, on a file in a transaction that is rolled back.

        No header tells the release. Its HTML pages do, but up to 6.4 they then fail for every
        host name except the first that asked.
        """
        if self._suffix_ranges is None:
            spare, http = self.base / f"filestore-probe-{os.urandom(8).hex()}", self.http
            try:
                opened = http.request("POST", self.base.root / "fcr:tx").headers["Location"]
                try:
                    inside = {"Atomic-ID": opened}
                    http.request("PUT", spare, {**inside, "Content-Type": UNKNOWN_TYPE}, b"abc")
                    part = http.request("GET", spare, {**inside, "Range": "bytes=-1"}).data
                finally:
                    http.request("DELETE", FedoraPath.listed(opened))
            except FedoraError as error:
                if error.code not in ("credentials", "forbidden", "fedora-refused"):
                    raise
                part = b""
            self._suffix_ranges = part == b"c"
        return self._suffix_ranges

    def minted_name(self, uuid: str) -> str:
        """Return the UUID itself, since this release makes no pair tree."""
        return uuid

    def children(self, container: FedoraPath, patience: float = 1) -> Iterator[FedoraPath]:
        """Yield the paths of a container's children, resolving ambiguous escapes."""
        namesakes: set[FedoraPath] = set()
        for uri in self._listing(container, patience):
            if paths := self._meant_by(uri, container):
                yield from (path for path in paths if path not in namesakes)
                namesakes.update(paths if len(paths) > 1 else ())

    def _listing(self, container: FedoraPath, patience: float) -> Iterator[str]:
        """Yield the URI of each child, even of a ghost node.

        A ghost node answers 404, and what lies below it is listed by the container above.
        """
        try:
            yield from super()._listing(container, patience)
        except NotFoundError as error:
            is_ghost = container == self.base or self.base.is_inside(container)
            if isinstance(error, GoneError) or not is_ghost or container == container.root:
                raise
            for uri in self._listing(container.parent, patience):
                if FedoraPath.listed(uri).is_inside(container):
                    yield uri

    def _meant_by(self, uri: str, container: FedoraPath) -> list[FedoraPath]:
        """Return the paths that a listed URI may stand for.

        Fedora 6 does not escape a `%` that looks like an escape, so `a%20b` may be either name.
        """
        below = urlsplit(uri).path.split("/", len(container.names) + 1)[-1]
        pieces = _ESCAPE.split(below)
        usual = [container / unquote(below), container / below]
        if len(pieces) == 1:
            return usual[:1]
        if existing := [path for path in usual if self.has(path)]:
            return existing
        spellings = product(*(dict.fromkeys([unquote(piece), piece]) for piece in pieces))
        mixed = (container / "".join(spelling) for spelling in islice(spellings, 256))
        return [next(filter(self.has, mixed), usual[0])]

    def _disposition(self, filename: str) -> tuple[str, bool]:
        # The header must do it: a PATCH would give the file a second name.
        encoded = quote(filename, safe="", errors="replace")
        return f"attachment; filename*=UTF-8''{encoded}", True

    def _before_put(self, path: FedoraPath) -> None:
        self._wait_for_a_new_second(path)
