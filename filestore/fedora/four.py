"""Fedora 4: labelled snapshots, and external content as a `message/external-body` type."""

import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import unquote

from filestore import times
from filestore.fedora import rdf
from filestore.fedora.rdf import FEDORA
from filestore.fedora.server import Fedora, Snapshot, State, parse_state


def external_url_in(mime_type: str) -> str | None:
    """Any type of this family is a reference; storing its empty body would lose the file."""
    if not mime_type.strip().lower().startswith("message/external-body"):
        return None
    match = re.search(r';\s*url\s*=\s*(?:"([^"]*)"|([^;\s]+))', mime_type, re.IGNORECASE)
    return (match and (match[1] or match[2])) or mime_type


class Fedora4(Fedora):
    has_labels = True
    # About once in some thousands of overlapping writes of external content, its locks jam, or
    # it loses a new snapshot and leaves the binary refusing every write.
    needs_single_writer = True

    def snapshots(self, path: str) -> list[Snapshot]:
        reply = self.http.request("GET", f"{path}/fcr:versions", rdf.N_TRIPLES, allow=(404,))
        if reply.status == 404:
            return []
        found = []
        for subject, properties in rdf.by_subject(reply.data).items():
            place = rdf.path_of(subject)
            if "/fcr:versions/" in place and (date := rdf.first(properties, f"{FEDORA}created")):
                label = rdf.first(properties, f"{FEDORA}hasVersionLabel")
                found.append(Snapshot(label or unquote(place.rpartition("/")[2]), place, date))
        return sorted(found, key=lambda snapshot: times.to_nanoseconds(snapshot.date))

    def describe(self, path: str, snapshot: Snapshot | None = None) -> State:
        place = f"{snapshot.path if snapshot else path}/fcr:metadata"
        state = parse_state(path, self.http.request("GET", place, rdf.N_TRIPLES).data, snapshot)
        return replace(state, external_url=external_url_in(state.mime_type))

    def numbered(self, path: str, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        return {
            int(match[1]): snapshot
            for snapshot in self.snapshots(path)
            if (match := re.fullmatch(r"version([1-9][0-9]*)", snapshot.label))
        }

    def _external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        return {"Content-Type": f'message/external-body; access-type=URL; URL="{url}"'}
