"""Fedora 5 and 6: a memento for every write, and external content as a Link header."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from email.utils import parsedate_to_datetime
from urllib.parse import quote

from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Snapshot, State, parse_state, state_path

_EXTERNAL = "http://fedora.info/definitions/fcrepo#ExternalContent"


class Fedora6(Fedora):
    name = "Fedora 6"
    digest_algorithm = "sha512"
    _plus_is_space = False

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        return 'rel="timemap"' in headers.get("Link", "")

    def snapshots(self, path: FedoraPath) -> list[Snapshot]:
        from requests.utils import parse_header_links

        accept = {"Accept": "application/link-format"}
        reply = self.http.request("GET", path / "fcr:versions", accept, allow=(404,))
        found = set()
        for line in reply.data.decode().splitlines() if reply.status < 300 else ():
            for link in parse_header_links(line.strip().rstrip(",")):
                if link.get("rel") == "memento":
                    place = FedoraPath.listed(link["url"])
                    date = parsedate_to_datetime(link["datetime"]).strftime("%Y-%m-%dT%H:%M:%SZ")
                    found.add(Snapshot(place.name, place, date))
        return sorted(found, key=lambda snapshot: snapshot.label)

    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        place = state_path(path / "fcr:metadata", snapshot.label if snapshot else None)
        state = parse_state(path, self.http.request("GET", place, rdf.N_TRIPLES).data, snapshot)
        return replace(
            state, external_url=self.look(state.path).redirect, is_permanent=bool(snapshot)
        )

    def numbered(self, path: FedoraPath, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        found: dict[int, Snapshot] = {}
        number, before = 0, None
        for snapshot in self.snapshots(path):
            state = self.describe(path, snapshot)
            wish = claim(state.external_url) if state.external_url else 0
            # A change to the description alone makes a memento too.
            if wish is not None and not (before and state.holds_the_same(before)):
                number = max(number + 1, wish)
                found[number] = snapshot
            before = state
        return found

    def external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        media_type = mime_type.partition(";")[0].strip()
        return {"Link": f'<{url}>; rel="{_EXTERNAL}"; handling="redirect"; type="{media_type}"'}

    def snapshot(self, path: FedoraPath, label: str) -> None:
        """Every write has made a memento already."""

    def protect(self, current: State) -> None:
        """Every write has made a memento already."""

    def _disposition(self, filename: str) -> tuple[str, bool]:
        # The header must do it: a PATCH would give the file a second name.
        encoded = quote(filename, safe="", errors="replace")
        return f"attachment; filename*=UTF-8''{encoded}", True

    def _before_put(self, path: FedoraPath) -> None:
        # Mementos of one second share a URL, so a second write would hide the first.
        headers = self.http.request("HEAD", path).headers
        newest = self.snapshots(path)[-1:]
        now = parsedate_to_datetime(headers["Date"]).strftime("%Y%m%d%H%M%S")
        if newest and newest[0].label >= now:
            time.sleep(1)
