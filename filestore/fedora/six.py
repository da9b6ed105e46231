"""Fedora 6, where every write makes a memento unless that was turned off."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice, product
from urllib.parse import quote, unquote, urlsplit

from filestore.errors import GoneError, NotFoundError
from filestore.fedora.mementos import WithMementos
from filestore.fedora.paths import FedoraPath

# The escapes that spell one character.
_ESCAPE = re.compile(r"(%[0-7][0-9a-f]|%[c-f][0-9a-f](?:%[89ab][0-9a-f])*|%[0-9a-f]{2})", re.I)


class Fedora6(WithMementos):
    name = "Fedora 6"
    digest_algorithm = "sha512"
    _plus_is_space = False

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        return WithMementos.recognises(headers) and 'rel="timemap"' in headers.get("Link", "")

    def checksum_urn(self, algorithm: str, digest: str) -> str:
        return super().checksum_urn("sha-256" if algorithm == "sha256" else algorithm, digest)

    def minted_name(self, uuid: str) -> str:
        return uuid

    def children(self, container: FedoraPath, patience: float = 1) -> Iterator[FedoraPath]:
        namesakes: set[FedoraPath] = set()
        for uri in self._listing(container, patience):
            if found := self._meant_by(uri, container):
                yield from (path for path in found if path not in namesakes)
                namesakes.update(found if len(found) > 1 else ())

    def _listing(self, container: FedoraPath, patience: float) -> Iterator[str]:
        """A ghost node answers 404, and what lies below it is listed by the container above."""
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
        """It does not escape a `%` that looks like an escape, so `a%20b` may be either name."""
        below = urlsplit(uri).path.split("/", len(container.names) + 1)[-1]
        pieces = _ESCAPE.split(below)
        usual = [container / unquote(below), container / below]
        if len(pieces) == 1:
            return usual[:1]
        if found := [path for path in usual if self.has(path)]:
            return found
        spellings = product(*(dict.fromkeys([unquote(piece), piece]) for piece in pieces))
        mixed = (container / "".join(each) for each in islice(spellings, 256))
        return [next(filter(self.has, mixed), usual[0])]

    def _disposition(self, filename: str) -> tuple[str, bool]:
        # The header must do it: a PATCH would give the file a second name.
        encoded = quote(filename, safe="", errors="replace")
        return f"attachment; filename*=UTF-8''{encoded}", True

    def _before_put(self, path: FedoraPath) -> None:
        self._wait_for_a_new_second(path)
