"""`source/resources.nt`: an object's RDF. A comment with its URI opens each resource."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from filestore.bag.record import Version
from filestore.errors import DamageError
from filestore.fedora.rdf import FEDORA, LDP, TYPE
from filestore.fs.digests import measure_on_disk, sha256_of
from filestore.reconcile.links import follows_fedora
from filestore.reconcile.metadata import ntriples
from filestore.reconcile.metadata.resources import (
    DIGEST,
    FILENAME,
    MIME_TYPE,
    SIZE,
    Resource,
    root_of,
)
from filestore.store.objects import REPAIR_HINT, StoredObject, open_recorded

RECORD = "source/resources.nt"
_OPENING = re.compile(r"^# <([^>]*)>(?: is at <(.*)>)?$", re.MULTILINE)
KINDS = (f"{LDP}DirectContainer", f"{LDP}IndirectContainer", f"{FEDORA}ArchivalGroup")


class Record(NamedTuple):
    """An object's RDF, and the version that holds it."""

    version: Version
    resources: list[Resource]


def write(resources: Iterable[Resource]) -> bytes:
    """Serialise resources as the content of `source/resources.nt`."""
    lines = []
    for resource in resources:
        elsewhere = f" is at <{resource.external_url}>" if resource.external_url else ""
        lines += [f"# <{resource.uri}>{elsewhere}", *map(str, sorted(resource.triples))]
    return "".join(f"{line}\n" for line in lines).encode()


def read(text: str) -> list[Resource]:
    """Parse the content of `source/resources.nt`."""
    _, *pieces = _OPENING.split(text)
    sections = zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
    return [Resource(uri, ntriples.parse(body, uri), url) for uri, url, body in sections]


def version_with_record(stored: StoredObject) -> Version | None:
    """Return the newest version that has RDF. One that changed only files has none.

    RDF from before a deletion in Fedora does not count: what has the id now is something else.
    """
    for number in range(0 if stored.is_purged() else stored.newest_number(), 0, -1):
        version = stored.bag(number).version
        if RECORD in version.tag_files:
            return version
        if version.withdrawn and follows_fedora(version):
            break
    return None


def newest_record(stored: StoredObject) -> Record | None:
    """Read the RDF of `version_with_record`."""
    version = version_with_record(stored)
    return record_of(stored, version) if version else None


def record_of(stored: StoredObject, version: Version) -> Record:
    """Read the RDF of a version that has some, and check its checksum."""
    with open_recorded(_on_disk(stored, version), _called(version)) as file:
        data = file.read()
    _require(sha256_of(data), version)
    dates = version.source.get("described", {})
    resources = [
        replace(resource, described=dates.get(resource.path.key))
        for resource in read(data.decode())
    ]
    return Record(version, resources)


def is_outdated(stored: StoredObject, record: Record) -> bool:
    """Whether the object's own later versions show that its RDF may no longer be true.

    That is so if it has a file that the RDF does not describe, or was withdrawn for a while.
    """
    numbers = range(record.version.number + 1, stored.newest_number() + 1)
    later = [stored.bag(number).version for number in numbers]
    if not later or any(version.withdrawn for version in later):
        return bool(later)
    known_then = {file.sha256 for file in record.version.files}
    digests = {
        urn.rpartition(":")[2] for resource in record.resources for urn in resource.values(DIGEST)
    }
    # Only what came by way of Fedora has an origin, or a digest of Fedora's kind.
    return any(
        file.sha256 not in known_then and digests.isdisjoint([file.sha256, *file.digests.values()])
        for file in later[-1].files
        if file.origin or file.digests
    )


def prove_record(stored: StoredObject) -> None:
    """Raise DamageError unless the newest RDF reads back intact, past the page cache."""
    if version := version_with_record(stored):
        _require(measure_on_disk(_on_disk(stored, version)).sha256, version)


def _on_disk(stored: StoredObject, version: Version) -> str:
    return f"{stored.bag_directory(version.number)}/{RECORD}"


def _called(version: Version) -> str:
    return f"{RECORD} in version {version.number} of {version.id}"


def _require(sha256: str, version: Version) -> None:
    if sha256 != version.tag_files[RECORD]:
        raise DamageError(
            f"{_called(version)} does not match its recorded digest. {REPAIR_HINT}", "store-damaged"
        )


def substance(resources: Sequence[Resource]) -> list[object]:
    """Return what must differ for the RDF to have changed: not a date, nor the host asked."""
    essentials: list[object] = []
    for resource in resources:
        hostless = resource.moved((root_of(resource.uri), "root:"))
        kinds = [kind for kind in hostless.values(TYPE) if kind in KINDS]
        of_bytes = [hostless.values(name) for name in (FILENAME, MIME_TYPE, SIZE, DIGEST)]
        triples = ntriples.canonical(hostless.users_triples)
        essentials.append((resource.path.key, kinds, of_bytes, hostless.external_url, triples))
    return essentials
