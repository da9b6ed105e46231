"""Fedora 4: labelled snapshots, and external content as a `message/external-body` type."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from filestore import times
from filestore.errors import NotFoundError
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, LDP
from filestore.fedora.server import Fedora
from filestore.fedora.states import Snapshot, State, parse_state


def external_url_in(mime_type: str) -> str | None:
    """Any type of this family is a reference; storing its empty body would lose the file."""
    if not mime_type.strip().lower().startswith("message/external-body"):
        return None
    match = re.search(r';\s*url\s*=\s*(?:"([^"]*)"|([^;\s]+))', mime_type, re.IGNORECASE)
    return (match and (match[1] or match[2])) or mime_type


class Fedora4(Fedora):
    name = "Fedora 4"
    # About once in some thousands of overlapping writes of external content, its locks jam, or
    # it loses a new snapshot and leaves the binary refusing every write.
    needs_single_writer = True
    _direct_container = f"<> a <{LDP}DirectContainer> ."

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        return LDP in headers.get("Link", "")

    def snapshots(self, path: FedoraPath) -> list[Snapshot]:
        reply = self.http.request("GET", path / "fcr:versions", rdf.N_TRIPLES, allow=(404,))
        found = []
        for subject, properties in rdf.by_subject(reply.data).items() if reply.status < 300 else ():
            place = FedoraPath.listed(subject)
            if place.service[1:] and (date := rdf.first(properties, f"{FEDORA}created")):
                label = rdf.first(properties, f"{FEDORA}hasVersionLabel")
                found.append(Snapshot(label or place.name, place, date))
        return sorted(found, key=lambda snapshot: times.to_nanoseconds(snapshot.date))

    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        place = (snapshot.path if snapshot else path) / "fcr:metadata"
        state = parse_state(path, self.http.request("GET", place, rdf.N_TRIPLES).data, snapshot)
        return replace(state, external_url=external_url_in(state.mime_type))

    def numbered(self, path: FedoraPath, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        return {
            int(match[1]): snapshot
            for snapshot in self.snapshots(path)
            if (match := re.fullmatch(r"version([1-9][0-9]*)", snapshot.label))
        }

    def external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        return {"Content-Type": f'message/external-body; access-type=URL; URL="{url}"'}

    def snapshot(self, path: FedoraPath, label: str) -> None:
        self.http.request("POST", path / "fcr:versions", {"Slug": label})

    def protect(self, current: State) -> None:
        newest = self.snapshots(current.path)[-1:]
        if not (newest and self.describe(current.path, newest[0]).holds_the_same(current)):
            # Sufia hides labels that hold `auto`. A label may not end in a bare number.
            self.snapshot(current.path, f"auto-{os.urandom(4).hex()}-before-deposit")

    def frozen_binaries(self, container: FedoraPath) -> Iterator[FedoraPath]:
        folders = [snapshot.path for snapshot in self.snapshots(container)]
        for folder in folders:
            # A child with snapshots of its own is only referred to.
            for path in (each for each in self.children(folder) if each.is_inside(folder)):
                with suppress(NotFoundError):
                    if not (resource := self.look(path)).is_binary:
                        folders.append(path)
                    elif not resource.redirect:
                        yield path

    def back_up(self, directory: str) -> None:
        # A backup takes as long as the repository is large; a week is the limit.
        place, patience = self.base.root / "fcr:backup", 7 * 86400 / self.http.timeout
        headers = {"Content-Type": "text/plain"}
        self.http.request("POST", place, headers, directory.encode(), patience=patience)
