"""What Fedora says of a resource, of a binary and of its snapshots."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from filestore.bag.names import UNKNOWN_TYPE
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import EBUCORE, FEDORA, PREMIS

_DIGEST = re.compile(r"urn:(md5|sha-?1|sha-?256|sha-?512):([0-9a-f]+)", re.IGNORECASE)


@dataclass(frozen=True)
class Resource:
    """What a HEAD says of a resource."""

    path: FedoraPath
    is_binary: bool
    etag: str | None
    redirect: str | None


@dataclass(frozen=True)
class Snapshot:
    """One entry in a resource's list of snapshots or mementos."""

    label: str
    path: FedoraPath
    date: str


@dataclass(frozen=True)
class State:
    """A binary as it is now (no label), or as one snapshot holds it."""

    path: FedoraPath
    label: str | None
    date: str | None
    filename: str
    mime_type: str
    size: int | None
    digests: Mapping[str, str]
    external_url: str | None
    types: frozenset[str]
    description: bytes
    #: A memento, which cannot be made again with a link in place of its bytes.
    is_permanent: bool = False

    @property
    def digest(self) -> str | None:
        """One of its digests, as records and reports spell it."""
        return next((f"{name}:{value}" for name, value in sorted(self.digests.items())), None)

    def holds_the_same(self, other: "State") -> bool:
        """Whether two states are provably alike in content, name and type."""
        content = self.external_url or self.digests
        other_content = other.external_url or other.digests
        is_described_alike = (self.filename, self.mime_type) == (other.filename, other.mime_type)
        return bool(content) and content == other_content and is_described_alike


def state_path(binary: FedoraPath, label: str | None) -> FedoraPath:
    """Return the path of a binary's snapshot, or with no label the binary's own."""
    return FedoraPath((*binary.names, "fcr:versions", label)) if label else binary


def parse_digests(urns: Iterable[str]) -> dict[str, str]:
    """Return the hex digests in checksum URNs, by hashlib's name for each algorithm."""
    matches = filter(None, map(_DIGEST.fullmatch, urns))
    return {match[1].lower().replace("-", ""): match[2].lower() for match in matches}


def parse_state(path: FedoraPath, description: bytes, snapshot: Snapshot | None) -> State:
    """Make a State from a binary's description in N-Triples. The caller adds any link."""
    subjects = rdf.by_subject(description)
    # Hash URIs are subjects too; the binary is the one that has a binary's properties.
    properties = max(
        (candidate for subject, candidate in subjects.items() if "#" not in subject),
        key=lambda candidate: (f"{PREMIS}hasSize" in candidate, len(candidate)),
        default={},
    )
    # Fedora 4.1 puts a user's triples on the description, and not on the binary.
    described = [
        candidate for subject, candidate in subjects.items() if subject.endswith("/fcr:metadata")
    ]
    # Fedora 6 lists a value that was PATCHed in before the one that it goes on serving.
    served = {predicate: values[-1:] for predicate, values in properties.items()}
    size = rdf.first(properties, f"{PREMIS}hasSize")
    urns = properties.get(f"{PREMIS}hasMessageDigest") or properties.get(f"{FEDORA}digest", [])
    return State(
        path=snapshot.path if snapshot else path,
        label=snapshot.label if snapshot else None,
        date=snapshot.date if snapshot else rdf.first(properties, f"{FEDORA}lastModified"),
        filename=rdf.first(served, f"{EBUCORE}filename", f"{PREMIS}hasOriginalName") or "",
        mime_type=rdf.first(served, f"{EBUCORE}hasMimeType", f"{FEDORA}mimeType") or UNKNOWN_TYPE,
        size=int(size) if size and size.isdecimal() else None,
        digests=parse_digests(urns),
        external_url=None,
        types=frozenset(
            uri for statements in (properties, *described) for uri in statements.get(rdf.TYPE, ())
        ),
        description=description,
    )
