"""Fedora 4: labelled snapshots, and external content as a `message/external-body` type."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime
from typing import BinaryIO

from werkzeug.http import parse_date

from filestore import times
from filestore.errors import FedoraError, NotFoundError
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import EBUCORE, FEDORA, LDP
from filestore.fedora.server import CONDITIONS, EMPTY_UPLOAD, AnyReply, CallAsClient, Fedora
from filestore.fedora.states import Resource, Snapshot, State, parse_state, state_path
from filestore.names import UNKNOWN_TYPE

#: The digests of nothing. Fedora lists all that a PUT gives it, until the next PUT, so that these
#: mark a stub of ours even after its link is lost.
STUB_DIGESTS = {
    name: hashlib.new(name, usedforsecurity=False).hexdigest() for name in ("sha1", "md5", "sha256")
}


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

    digest_names = {  # noqa: RUF012
        "sha1": "sha1",
        "sha-1": "sha1",
        "sha256": "sha256",
        "sha-256": "sha256",
        "md5": "md5",
    }
    _inbound = f"{FEDORA}InboundReferences"
    keeps_labels = can_lose_links = True

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        is_later = "Accept-External-Content-Handling" in headers or "memento" in headers["Link"]
        return not is_later and "application/sparql-update" in headers.get("Accept-Post", "")

    def look(self, path: FedoraPath) -> Resource:
        # A MIME type that it cannot parse gives a 500, with the binary's other headers.
        reply = self.http.request("HEAD", path, allow=(500,))
        resource = self._resource(path, reply)
        if reply.status == 500 and not (resource.is_binary and resource.etag):
            raise FedoraError(f"HEAD {self.url(path)} answered 500. See Fedora's log, then repeat.")
        # Up to 4.6, only a GET redirects.
        link = external_url_in(reply.headers.get("Content-Type", ""))
        return replace(resource, redirect=link or resource.redirect)

    def download(self, state: State) -> BinaryIO:
        try:
            return super().download(state)
        except FedoraError as error:
            if "parsing media type" not in str(error):
                raise
            mime_type = "" if state.mime_type == UNKNOWN_TYPE else state.mime_type
            raise FedoraError(
                f"Fedora cannot send {state.path}, because of its MIME type, {mime_type!r}."
                " Give it a valid ebucore:hasMimeType, or pass --binary-directory, or copy it"
                " with from-backup. Then retry.",
                "bad-type",
            ) from error

    def snapshots(self, path: FedoraPath) -> list[Snapshot]:
        found = []
        for subject, properties in rdf.by_subject(self._versions(path, rdf.N_TRIPLES)).items():
            service = FedoraPath.listed(subject).service
            if service[1:] and (date := rdf.first(properties, f"{FEDORA}created")):
                # Fedora 4.1 lists a snapshot by its uuid, but answers to its label too.
                label = rdf.first(properties, f"{FEDORA}hasVersionLabel") or service[1]
                found.append(Snapshot(label, state_path(path, label), date))
        return sorted(found, key=lambda snapshot: times.to_nanoseconds(snapshot.date))

    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        if snapshot and ("/" in snapshot.label or snapshot.label in (".", "..")):
            # It takes such a label, and then answers for it with a 404 or with another state.
            raise FedoraError(
                f"No request reaches the snapshot {snapshot.label!r} of {path}, so it cannot be"
                " read or relinked. Copy it with from-backup.",
                "bad-label",
            )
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
        return {
            "Content-Type": f'message/external-body; access-type=URL; URL="{url}"',
            "Digest": ", ".join(f"{name}={value}" for name, value in STUB_DIGESTS.items()),
        }

    def try_upload(
        self, call: CallAsClient[AnyReply], method: str, path: FedoraPath
    ) -> AnyReply | None:
        # An empty file is uploaded in a transaction, which saves nothing until its commit. A wrong
        # checksum would put an ERROR in the log, and a failed condition comes before permissions.
        root = self.base.root
        bare = dict.fromkeys((*CONDITIONS, *EMPTY_UPLOAD, "Accept", "Slug"))
        if method == "PUT":
            self.wait_for_binary(call, path)
        opened = call("POST", root / "fcr:tx", bare)
        if opened.status == 401:
            return opened
        name = FedoraPath.listed(opened.headers.get("Location", "")).name
        if opened.status != 201 or not name.startswith("tx:"):
            raise FedoraError(f"POST fcr:tx answered {opened.status}.", "fedora-refused")
        try:
            inside = FedoraPath((*root.names, name, *path.names[len(root.names) :]))
            reply = call(method, inside, EMPTY_UPLOAD)
        finally:
            call("POST", root / name / "fcr:tx/fcr:rollback", bare)
        return None if reply.status < 300 else reply

    def wait_for_binary(self, call: CallAsClient[AnyReply], path: FedoraPath) -> None:
        bare = dict.fromkeys((*CONDITIONS, *EMPTY_UPLOAD, "Accept"))
        _ = call("GET", path / "fcr:metadata", bare).data

    def try_conditions(
        self, call: CallAsClient[AnyReply], path: FedoraPath, headers: Mapping[str, str]
    ) -> AnyReply | None:
        as_read = dict.fromkeys((*EMPTY_UPLOAD, "Accept", "If-Modified-Since"))
        status = call("HEAD", path, as_read).status
        if status == 404:
            # It makes the binary first, and holds the conditions against that.
            is_dated = parse_date(headers.get("If-Unmodified-Since")) is not None
            if not is_dated and headers.get("If-Match", "*") == "*":
                return None
        elif status not in (304, 412):
            return None
        return call("PUT", path, {**EMPTY_UPLOAD, "If-Match": '"never"'})

    def conditions_as_of(
        self, started: float, headers: Mapping[str, str], status_now: Callable[[], int]
    ) -> Mapping[str, str | None]:
        # It holds the date against a new binary too, which it makes as the upload begins.
        date = parse_date(headers.get("If-Unmodified-Since"))
        if date and date.timestamp() >= int(started) and status_now() == 404:
            return {"If-Unmodified-Since": None}
        return {}

    def is_declared_binary(self, headers: Mapping[str, str]) -> bool:
        return headers.get("Content-Disposition", "").startswith("attachment")

    def fixity_template(self, binary: FedoraPath, state: FedoraPath) -> FedoraPath:
        return state / "fcr:fixity"

    def fixity_algorithms(self, given: Iterable[str]) -> list[str]:
        return [self.digest_algorithm]

    def link_in_type(self, mime_type: str) -> str | None:
        return external_url_in(mime_type)

    def link_of(self, mime_type: str, ask: Callable[[], str | None]) -> str | None:
        return external_url_in(mime_type)

    def filename_in(self, disposition: str) -> str:
        # It ignores `filename*`, so that counts only where Fedora is left with no name at all.
        plain = re.sub(r";\s*filename\*\s*=[^;]*", "", disposition, flags=re.IGNORECASE)
        return super().filename_in(plain) or super().filename_in(disposition)

    def set_link(self, path: FedoraPath, url: str) -> None:
        link = rdf.literal(f'message/external-body;access-type=URL;url="{url}"')
        its_type = f"<> <{EBUCORE}hasMimeType>"
        self.update(
            path, f"DELETE WHERE {{ {its_type} ?old }}; INSERT DATA {{ {its_type} {link} }}"
        )

    def written_at(self, path: FedoraPath) -> int | None:
        headers = self.http.request("HEAD", path, allow=(500,)).headers
        if "Last-Modified" not in headers:
            return None
        start = int(parsedate_to_datetime(headers["Last-Modified"]).timestamp()) * 1000
        # The header has whole seconds; the ETag is a digest of the path and the milliseconds.
        for moment in range(start, start + 1000):
            etag = hashlib.sha1(f"/{path.key}{moment}".encode(), usedforsecurity=False)
            if etag.hexdigest() in headers.get("ETag", ""):
                break
        return moment * 1_000_000

    def snapshot(self, path: FedoraPath, label: str) -> None:
        self.http.request("POST", path / "fcr:versions", {"Slug": label})

    def protect(self, current: State) -> None:
        if not self.is_in_newest_snapshot(current):
            # Sufia hides labels that hold `auto`. A label may not end in a bare number.
            self.snapshot(current.path, f"auto-{os.urandom(4).hex()}-before-deposit")

    def frozen_binaries(self, container: FedoraPath) -> Iterator[FedoraPath]:
        folders = [snapshot.path for snapshot in self.snapshots(container)]
        for folder in folders:
            # A child with snapshots of its own is only referred to.
            for path in (each for each in self.children(folder) if each.resource == container):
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
