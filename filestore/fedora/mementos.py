"""What Fedora 5 and 6 share: dated mementos, and external content as a Link header."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from email.utils import parsedate_to_datetime

from requests.utils import parse_header_links

from filestore.errors import FedoraError
from filestore.fedora import rdf
from filestore.fedora.http import Answered, link_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import EMPTY_UPLOAD, AnyReply, CallAsClient, Fedora
from filestore.fedora.states import Snapshot, State, parse_state, state_path

_EXTERNAL = "http://fedora.info/definitions/fcrepo#ExternalContent"


class WithMementos(Fedora):
    """The base of the clients for Fedora 5 and later."""

    keeps_acls = True
    headers_not_in_fixity = (
        *("ETag", "Last-Modified", "X-State-Token"),
        *("Allow", "Accept-Patch", "Link"),
    )
    #: A Digest header that fails every upload, and the status and words of that failure.
    _failing_digest = (f"md5={'0' * 32}", 409, b"checksum mismatch")
    digest_names = {  # noqa: RUF012
        "sha": "sha1",
        "sha-1": "sha1",
        "sha-256": "sha256",
        "sha-512": "sha512",
        "md5": "md5",
    }

    @staticmethod
    def recognises(headers: Mapping[str, str]) -> bool:
        """Whether the server offers to redirect to external content."""
        return "redirect" in headers.get("Accept-External-Content-Handling", "")

    def snapshots(self, path: FedoraPath) -> list[Snapshot]:
        """Return a resource's mementos, oldest first."""
        accept = {"Accept": "application/link-format"}
        mementos = set()
        for line in self._versions(path, accept).decode().splitlines():
            # A URL may hold a semicolon, so the parameters are parsed apart from it.
            url, _, parameters = line.strip().rstrip(",").partition(">")
            for link in parse_header_links(f"<>{parameters}"):
                if link.get("rel") == "memento":
                    label = url.rpartition("/")[2]
                    date = parsedate_to_datetime(link["datetime"]).strftime("%Y-%m-%dT%H:%M:%SZ")
                    mementos.add(Snapshot(label, state_path(path, label), date))
        return sorted(mementos, key=lambda snapshot: snapshot.label)

    def describe(self, path: FedoraPath, snapshot: Snapshot | None = None) -> State:
        """Read the description and the link of a binary, or of one of its mementos."""
        place = state_path(path / "fcr:metadata", snapshot.label if snapshot else None)
        state = parse_state(path, self.http.request("GET", place, rdf.N_TRIPLES).data, snapshot)
        # Content that it proxies answers 200, but is no more Fedora's own than a redirect.
        url = link_in(self.http.request("HEAD", state.path).headers)
        return replace(state, external_url=url, is_permanent=bool(snapshot))

    def numbered(self, path: FedoraPath, claim: Callable[[str], int | None]) -> dict[int, Snapshot]:
        """Return the mementos that changed the file, by the version number that each gets."""
        by_number: dict[int, Snapshot] = {}
        number, before = 0, None
        for snapshot in self.snapshots(path):
            state = self.describe(path, snapshot)
            claimed = claim(state.external_url) if state.external_url else 0
            # A change to the description alone makes a memento too.
            if claimed is not None and not (before and state.holds_the_same(before)):
                number = max(number + 1, claimed)
                by_number[number] = snapshot
            before = state
        return by_number

    def put_external(
        self, path: FedoraPath, url: str, filename: str, mime_type: str, etag: str | None
    ) -> str | None:
        """Make a binary redirect to `url`, and explain a refusal by Fedora's allow list."""
        try:
            return super().put_external(path, url, filename, mime_type, etag)
        except FedoraError as error:
            if error.code != "fedora-refused" or "xternal" not in str(error):
                raise
            raise FedoraError(
                f"{error} {self.name} checks each link: put our host on its allow list, and its"
                " address in REPOSITORY_FILESTORE_TRUSTED_NETWORKS.",
                error.code,
            ) from error

    def try_upload(
        self, call: CallAsClient[AnyReply], method: str, path: FedoraPath
    ) -> AnyReply | None:
        """Rehearse an upload with a digest that must fail. Return any other refusal, or None."""
        # It judges the client, the path and the conditions first, and the checksum last.
        digest, status, words = self._failing_digest
        reply = call(method, path, {**EMPTY_UPLOAD, "Digest": digest})
        return None if reply.status == status and words in reply.data.lower() else reply

    def try_conditions(
        self, call: CallAsClient[AnyReply], path: FedoraPath, headers: Mapping[str, str]
    ) -> AnyReply | None:
        """Test a PUT's conditions by rehearsing it. Return Fedora's refusal, or None."""
        return self.try_upload(call, "PUT", path)

    def is_declared_binary(self, headers: Mapping[str, str]) -> bool:
        """Whether the Link header declares a NonRDFSource."""
        return "#NonRDFSource>" in headers.get("Link", "")

    def fixity_template(self, binary: FedoraPath, state: FedoraPath) -> FedoraPath:
        """Return the path of the binary's description."""
        # For a report of its own, it would download the file from us.
        return binary / "fcr:metadata"

    def check_link_was_taken(self, url: str, reply: Answered) -> None:
        """Raise FedoraError if Fedora answered the PUT of a link with 400."""
        if reply.status == 400:
            raise FedoraError(
                f"Fedora would not link to {url} ({reply.data.decode(errors='replace')[:200]})."
                " Is `filestore serve` up, on Fedora's allow list, and open to Fedora's address?",
                "host-down",
            )

    def external_headers(self, url: str, mime_type: str) -> dict[str, str]:
        """Return the Link header that makes a binary redirect to `url`."""
        media_type = mime_type.partition(";")[0].strip()
        return {"Link": f'<{url}>; rel="{_EXTERNAL}"; handling="redirect"; type="{media_type}"'}

    def snapshot(self, path: FedoraPath, label: str) -> None:
        """Make sure that a memento holds the current state. Mementos take no label."""
        self.protect(self.describe(path))

    def protect(self, current: State) -> None:
        """Make a memento of the current state, unless the newest already holds it."""
        # Whether a write makes a memento is the server's setting, so it is never assumed.
        if self.is_in_newest_snapshot(current):
            return
        self._wait_for_a_new_second(current.path)
        self.http.request("POST", current.path / "fcr:versions")
        if current.digests and not self.is_in_newest_snapshot(current):
            raise FedoraError(
                f"{current.path} changed while a memento of it was made. Retry.", "changed"
            )

    def _wait_for_a_new_second(self, path: FedoraPath) -> None:
        """Sleep if the newest memento is of this very second.

        Mementos of one second share a URL, so a second one would hide the first.
        """
        headers = self.http.request("HEAD", path).headers
        newest = self.snapshots(path)[-1:]
        now = parsedate_to_datetime(headers["Date"]).strftime("%Y%m%d%H%M%S")
        if newest and newest[0].label >= now:
            time.sleep(1)
