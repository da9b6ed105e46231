"""Fedora 5 and 6: a memento for every write, and external content as a Link header."""

import time
from collections.abc import Callable
from dataclasses import replace
from email.utils import parsedate_to_datetime
from urllib.parse import quote

from filestore.fedora import rdf
from filestore.fedora.server import Fedora, Snapshot, State, parse_state

_EXTERNAL = "http://fedora.info/definitions/fcrepo#ExternalContent"


class Fedora6(Fedora):
    has_labels = False

    def snapshots(self, path: str) -> list[Snapshot]:
        from requests.utils import parse_header_links

        accept = {"Accept": "application/link-format"}
        reply = self.http.request("GET", f"{path}/fcr:versions", accept, allow=(404,))
        found = set()
        for line in reply.data.decode().splitlines() if reply.status < 300 else ():
            for link in parse_header_links(line.strip().rstrip(",")):
                if link.get("rel") == "memento":
                    place = rdf.path_of(link["url"])
                    date = parsedate_to_datetime(link["datetime"]).strftime("%Y-%m-%dT%H:%M:%SZ")
                    found.add(Snapshot(place.rpartition("/")[2], place, date))
        return sorted(found, key=lambda snapshot: snapshot.label)

    def describe(self, path: str, snapshot: Snapshot | None = None) -> State:
        place = f"{path}/fcr:metadata" + (f"/fcr:versions/{snapshot.label}" if snapshot else "")
        state = parse_state(path, self.http.request("GET", place, rdf.N_TRIPLES).data, snapshot)
        return replace(state, external_url=self.look(state.path).redirect)

    def numbered(self, path: str, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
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

    def _external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        media_type = mime_type.partition(";")[0].strip()
        return {"Link": f'<{url}>; rel="{_EXTERNAL}"; handling="redirect"; type="{media_type}"'}

    def _disposition(self, filename: str) -> tuple[str, bool]:
        # The header must do it: a PATCH would give the file a second name.
        encoded = quote(filename, safe="", errors="replace")
        return f"attachment; filename*=UTF-8''{encoded}", True

    def _before_put(self, path: str) -> None:
        # Mementos of one second share a URL, so a second write would hide the first.
        headers = self.http.request("HEAD", path).headers
        newest = self.snapshots(path)[-1:]
        now = parsedate_to_datetime(headers["Date"]).strftime("%Y%m%d%H%M%S")
        if newest and newest[0].label >= now:
            time.sleep(1)
