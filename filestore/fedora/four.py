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
from filestore.bag.names import UNKNOWN_TYPE
from filestore.errors import FedoraError, NotFoundError
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import EBUCORE, FEDORA, LDP
from filestore.fedora.server import CONDITIONS, EMPTY_UPLOAD, AnyReply, CallAsClient, Fedora
from filestore.fedora.states import Resource, Snapshot, State, parse_state, state_path

#: The digests of nothing. Fedora lists all that a PUT gives it, until the next PUT, so that these
#: mark a stub of ours even after its link is lost.
STUB_DIGESTS = {
    name: hashlib.new(name, usedforsecurity=False).hexdigest() for name in ("sha1", "md5", "sha256")
}


def external_url_in(mime_type: str) -> str | None:
    """Return the URL in a `message/external-body` MIME type, or None for any other type.

    Any type of this family is a reference; storing its empty body would lose the file.
    """
    if not mime_type.strip().lower().startswith("message/external-body"):
        return None
    match = re.search(r';\s*url\s*=\s*(?:"([^"]*)"|([^;\s]+))', mime_type, re.IGNORECASE)
    return (match and (match[1] or match[2])) or mime_type


class Fedora4(Fedora):
    """The client for Fedora 4."""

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
        """Whether the server takes a POST of SPARQL, and has no feature of later releases."""
        is_later = "Accept-External-Content-Handling" in headers or "memento" in headers["Link"]
        return not is_later and "application/sparql-update" in headers.get("Accept-Post", "")

    def look(self, path: FedoraPath) -> Resource:
        """Return what a HEAD says of a resource, with any link that its MIME type holds."""
        # A MIME type that it cannot parse gives a 500, with the binary's other headers.
        reply = self.http.request("HEAD", path, allow=(500,))
        resource = self._resource(path, reply)
        if reply.status == 500 and not (resource.is_binary and resource.etag):
            raise FedoraError(f"HEAD {self.url(path)} answered 500. See Fedora's log, then retry.")
        # Up to 4.6, only a GET redirects.
        link = external_url_in(reply.headers.get("Content-Type", ""))
        return replace(resource, redirect=link or resource.redirect)

    def download(self, state: State) -> BinaryIO:
        """Open a state's bytes, and explain the failure if its MIME type is invalid."""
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
        """Return a resource's labelled snapshots, oldest first."""
        snapshots = []
        for subject, properties in rdf.by_subject(self._versions(path, rdf.N_TRIPLES)).items():
            service = FedoraPath.listed(subject).service
            if service[1:] and (date := rdf.first(properties, f"{FEDORA}created")):
                # Fedora 4.1 lists a snapshot by its uuid, but answers to its label too.
                label = rdf.first(properties, f"{FEDORA}hasVersionLabel") or service[1]
                snapshots.append(Snapshot(label, state_path(path, label), date))
        return sorted(snapshots, key=lambda snapshot: times.to_nanoseconds(snapshot.date))

    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        """Read the description of a binary, or of one of its snapshots."""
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
        """Return the snapshots labelled `version1`, `version2` and so on, by number."""
        return {
            int(match[1]): snapshot
            for snapshot in self.snapshots(path)
            if (match := re.fullmatch(r"version([1-9][0-9]*)", snapshot.label))
        }

    def external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        """Return the headers that PUT a link, with the digests that mark our stubs."""
        return {
            "Content-Type": f'message/external-body; access-type=URL; URL="{url}"',
            "Digest": ", ".join(f"{name}={value}" for name, value in STUB_DIGESTS.items()),
        }

    def try_upload(
        self, call: CallAsClient[AnyReply], method: str, path: FedoraPath
    ) -> AnyReply | None:
        """Rehearse a client's upload. Return Fedora's refusal, or None."""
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
        """Read the binary's description, which blocks while an upload has it locked."""
        bare = dict.fromkeys((*CONDITIONS, *EMPTY_UPLOAD, "Accept"))
        _ = call("GET", path / "fcr:metadata", bare).data

    def try_conditions(
        self, call: CallAsClient[AnyReply], path: FedoraPath, headers: Mapping[str, str]
    ) -> AnyReply | None:
        """Test a PUT's conditions with a HEAD. Return Fedora's refusal, or None."""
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
        """Return a change that drops If-Unmodified-Since, if a new binary would have met it."""
        # It holds the date against a new binary too, which it makes as the upload begins.
        date = parse_date(headers.get("If-Unmodified-Since"))
        if date and date.timestamp() >= int(started) and status_now() == 404:
            return {"If-Unmodified-Since": None}
        return {}

    def is_declared_binary(self, headers: Mapping[str, str]) -> bool:
        """Whether the upload is an attachment, which Fedora 4 never parses as RDF."""
        return headers.get("Content-Disposition", "").startswith("attachment")

    def fixity_template(self, binary: FedoraPath, state: FedoraPath) -> FedoraPath:
        """Return the path of Fedora's own fixity report on the stub."""
        return state / "fcr:fixity"

    def fixity_algorithms(self, given: Iterable[str]) -> list[str]:
        """Return only the default algorithm, since Fedora 4 reports no other."""
        return [self.digest_algorithm]

    def link_in_type(self, mime_type: str) -> str | None:
        """Return the link that a MIME type holds, if any."""
        return external_url_in(mime_type)

    def link_of(self, mime_type: str, ask: Callable[[], str | None]) -> str | None:
        """Return a binary's link from its MIME type, with no request."""
        return external_url_in(mime_type)

    def filename_in(self, disposition: str) -> str:
        """Return the file name in a Content-Disposition header, preferring plain `filename`."""
        # It ignores `filename*`, so that counts only where Fedora is left with no name at all.
        plain = re.sub(r";\s*filename\*\s*=[^;]*", "", disposition, flags=re.IGNORECASE)
        return super().filename_in(plain) or super().filename_in(disposition)

    def set_link(self, path: FedoraPath, url: str) -> None:
        """Change a link by patching the MIME type, which leaves the ETag as it is."""
        link = rdf.literal(f'message/external-body;access-type=URL;url="{url}"')
        has_type = f"<> <{EBUCORE}hasMimeType>"
        self.update(
            path, f"DELETE WHERE {{ {has_type} ?old }}; INSERT DATA {{ {has_type} {link} }}"
        )

    def written_at(self, path: FedoraPath) -> int | None:
        """Return when a binary's bytes were last PUT, in nanoseconds, if Fedora says."""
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
        """Make a snapshot of the current state under `label`."""
        self.http.request("POST", path / "fcr:versions", {"Slug": label})

    def protect(self, current: State) -> None:
        """Snapshot the current state, unless the newest snapshot already holds it."""
        if not self.is_in_newest_snapshot(current):
            # Sufia hides labels that hold `auto`. A label may not end in a bare number.
            self.snapshot(current.path, f"auto-{os.urandom(4).hex()}-before-deposit")

    def frozen_binaries(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield each binary whose bytes lie inside one of the container's own snapshots."""
        folders = [snapshot.path for snapshot in self.snapshots(container)]
        for folder in folders:
            # A child with snapshots of its own is only referred to.
            for path in (child for child in self.children(folder) if child.resource == container):
                with suppress(NotFoundError):
                    if not (resource := self.look(path)).is_binary:
                        folders.append(path)
                    elif not resource.redirect:
                        yield path

    def back_up(self, directory: str) -> None:
        """Have Fedora write a backup into a directory on its own machine."""
        # A backup takes as long as the repository is large; a week is the limit.
        patience = 7 * 86400 / self.http.timeout
        place = self.base.root / "fcr:backup"
        headers = {"Content-Type": "text/plain"}
        self.http.request("POST", place, headers, directory.encode(), patience=patience)
