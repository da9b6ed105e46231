"""Between a URL that Fedora holds and the stored file that it means."""

from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from filestore.address import split_location, url_of
from filestore.bag.record import File, Version, with_path
from filestore.errors import NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.store.objects import StoredObject

_TYPE = "#type="


class Link(NamedTuple):
    """One file in one version of an object."""

    version: int
    file: File

    def url(self, host: str, stored: StoredObject) -> str:
        return url_of(host, stored.address, self.file.path, self.version)

    def on_disk(self, stored: StoredObject) -> str:
        return f"{stored.bag_directory(self.version)}/{self.file.path}"


def follow(stored: StoredObject, url: str | None) -> Link | None:
    """The file of this object that a versioned URL names, under whatever host."""
    _, address, rest = unquote(without_type(url) or "").partition(f"/{stored.address}/versions/")
    place = split_location(address[1:] + rest) if address else None
    if not place or not place[1]:
        return None
    try:
        file = with_path(stored.bag(place[1]).version, place[2])
    except NotFoundError:
        return None
    return Link(place[1], file) if file else None


def is_into(stored: StoredObject, url: str | None) -> bool:
    """Whether a URL names a version of this object, which some store must then have."""
    return f"/{stored.address}/versions/" in unquote(url or "")


def is_anothers(host: str, stored: StoredObject, url: str | None) -> bool:
    """Whether a URL names a version of some other object at our own host."""
    place = split_location(unquote((url or "").partition("#")[0].removeprefix(f"{host}/")))
    return bool(place and place[1] and place[0] != stored.address)


def type_in(url: str | None) -> str | None:
    """The changed type that a link holds until the store has it. Empty if it was removed."""
    _, is_there, encoded = (url or "").partition(_TYPE)
    return unquote(encoded) if is_there else None


def with_type(url: str, mime_type: str) -> str:
    return f"{without_type(url)}{_TYPE}{quote(mime_type, safe='', errors='replace')}"


def without_type(url: str | None) -> str | None:
    return url and url.partition(_TYPE)[0]


def was_migrated(file: File) -> bool:
    """Whether it was copied out of Fedora. An upload through the gateway has an origin too."""
    return bool((file.origin or {}).get("description"))


def origin_key(file: File) -> str | None:
    """The key of the binary in Fedora that this file is a state of."""
    uri = (file.origin or {}).get("uri")
    return FedoraPath.listed(uri).key if uri else None


def origin_server(file: File) -> str | None:
    """The address of the Fedora that this file came from; empty if a backup gave none."""
    parts = urlsplit((file.origin or {}).get("uri") or "none:")
    if parts.scheme in ("http", "https"):
        return f"{parts.scheme}://{parts.netloc}"
    return "" if parts.path.startswith("/") and not parts.scheme else None


def came_from(stored: StoredObject) -> str | None:
    """The key of a resource in Fedora that this object has kept a state of, if any."""
    for number in range(0 if stored.is_purged() else stored.newest_number(), 0, -1):
        version = stored.bag(number).version
        if "roles" in version.source:
            return FedoraPath.listed(version.source["uri"]).key
        if key := next(filter(None, map(origin_key, version.files)), None):
            return key
    return None


def label_of(file: File) -> str | None:
    """The snapshot that this file was copied from."""
    return (file.origin or {}).get("label")


def known_roles(version: Version | None) -> dict[str, str]:
    """The role that each binary was given, by the key of its path in Fedora."""
    files = version.files if version else ()
    return {key: file.role for file in files if file.role and (key := origin_key(file))}


def fedora_lock(stored: StoredObject) -> str:
    """Held by whoever writes this object's binaries in Fedora; shared, by whoever reads them."""
    return f"fedora/{stored.address}"
