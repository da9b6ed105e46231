"""Translating between a URL that Fedora holds and the stored file that it means."""

from typing import NamedTuple
from urllib.parse import parse_qs, quote, unquote, urlsplit

from filestore.bag.record import File, Version
from filestore.fedora.paths import FedoraPath
from filestore.store.address import split_location, url_of
from filestore.store.lookup import LINK_CHECKSUM_LENGTH, find_linked
from filestore.store.objects import StoredObject

#: The `source` of a version that follows a write to Fedora.
GATEWAY = {"system": "gateway"}
_TYPE = "#type="


class FileRef(NamedTuple):
    """One file in one version of an object."""

    version: int
    file: File

    def url(self, host: str, stored: StoredObject) -> str:
        """Return the link for Fedora. Its checksum keeps it from ever meaning other bytes."""
        url = url_of(host, stored.address, self.file.path, self.version)
        return f"{url}?sha256={self.file.sha256[:LINK_CHECKSUM_LENGTH]}"

    def on_disk(self, stored: StoredObject) -> str:
        """Return the file's path."""
        return f"{stored.bag_directory(self.version)}/{self.file.path}"


class LinkParts(NamedTuple):
    """What a link says. Those of releases 1.0 and 1.1 have no checksum."""

    version: int
    path: str
    checksum: str


def parse_link(stored: StoredObject, url: str | None) -> LinkParts | None:
    """Take apart a link to a version of this object, under whatever host."""
    location, _, query = (without_type(url) or "").partition("?")
    _, address, rest = unquote(location).partition(f"/{stored.address}/versions/")
    place = split_location(address[1:] + rest) if address else None
    if not place or not place[1]:
        return None
    return LinkParts(place[1], place[2], parse_qs(query).get("sha256", [""])[0])


def resolve_link(stored: StoredObject, url: str | None) -> FileRef | None:
    """Return the file of this object that a link means, if the store has it."""
    parts = parse_link(stored, url)
    located = find_linked(stored, *parts) if parts else None
    return FileRef(located[0].number, located[1]) if located else None


def plain_url(url: str | None) -> str | None:
    """Return a link without its checksum and its pending type, for comparing with another."""
    return url and url.partition("#")[0].partition("?")[0]


def follows_fedora(version: Version) -> bool:
    """Whether a version only follows what an application did in Fedora."""
    return version.source.get("system") == GATEWAY["system"]


def is_takedown(version: Version) -> bool:
    """Whether a person withdrew the object in the store. Only they can bring it back."""
    return version.withdrawn and not follows_fedora(version)


def is_into(stored: StoredObject, url: str | None) -> bool:
    """Whether a URL names a version of this object, which some store must then have."""
    return f"/{stored.address}/versions/" in unquote(url or "")


def is_link_to_other_object(host: str, stored: StoredObject, url: str | None) -> bool:
    """Whether a URL names a version of some other object at our own host."""
    place = split_location(unquote((plain_url(url) or "").removeprefix(f"{host}/")))
    return bool(place and place[1] and place[0] != stored.address)


def type_in(url: str | None) -> str | None:
    """Return the changed MIME type that a link carries until the store has it.

    That is empty if the type was removed, and None if there is no such change.
    """
    _, is_there, encoded = (url or "").partition(_TYPE)
    return unquote(encoded) if is_there else None


def with_type(url: str, mime_type: str) -> str:
    """Return the link with a pending MIME type in its fragment."""
    return f"{without_type(url)}{_TYPE}{quote(mime_type, safe='', errors='replace')}"


def without_type(url: str | None) -> str | None:
    """Return the link without any pending MIME type."""
    return url and url.partition(_TYPE)[0]


def was_migrated(file: File) -> bool:
    """Whether a file was copied out of Fedora, and not uploaded through the gateway."""
    return bool((file.origin or {}).get("description"))


def origin_key(file: File) -> str | None:
    """Return the key of the binary in Fedora that this file is a state of."""
    uri = (file.origin or {}).get("uri")
    return FedoraPath.listed(uri).key if uri else None


def origin_server(file: File) -> str | None:
    """Return the address of the Fedora that this file came from; empty if a backup gave none."""
    parts = urlsplit((file.origin or {}).get("uri") or "none:")
    if parts.scheme in ("http", "https"):
        return f"{parts.scheme}://{parts.netloc}"
    return "" if parts.path.startswith("/") and not parts.scheme else None


def came_from(stored: StoredObject) -> str | None:
    """Return the key of a resource in Fedora that this object has kept a state of, if any."""
    for number in range(0 if stored.is_purged() else stored.newest_number(), 0, -1):
        version = stored.bag(number).version
        if "roles" in version.source:
            return FedoraPath.listed(version.source["uri"]).key
        if key := next(filter(None, map(origin_key, version.files)), None):
            return key
    return None


def label_of(file: File) -> str | None:
    """Return the snapshot that this file was copied from."""
    return (file.origin or {}).get("label")


def known_roles(version: Version | None) -> dict[str, str]:
    """Return the role that each binary was given, by the key of its path in Fedora."""
    files = version.files if version else ()
    return {key: file.role for file in files if file.role and (key := origin_key(file))}


def fedora_lock(stored: StoredObject) -> str:
    """Return the name of the lock on this object's binaries in Fedora.

    Writers hold it alone, and readers share it.
    """
    return f"fedora/{stored.address}"
