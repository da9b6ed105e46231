"""Trying what `filestore setup` was told, before anything is written.

Each function raises for an answer that cannot work, and yields a warning for one that may not.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

from filestore.errors import ConfigurationError, FilestoreError
from filestore.fedora.connect import GATEWAY_HEADER, connect
from filestore.fedora.server import Fedora
from filestore.http.server import is_loopback
from filestore.inputs.config import Settings
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.setup.installation import Installation, port_of, split_address
from filestore.setup.volumes import nearest_existing, shares_volume
from filestore.store.lookup import root_of
from filestore.store.root import MARKER, Root

_FEDORA_SECONDS = 15


def try_store(settings: Settings, directory: str) -> Iterator[str]:
    """Check that the store is there or can be made, and would not hold the settings."""
    root = root_of(settings)
    if os.path.commonpath(map(os.path.realpath, (root.path, directory))) == os.path.realpath(
        root.path
    ):
        raise ConfigurationError(
            f"{directory} lies in the store, where a web server could give the secret away."
            " Choose another directory, such as /etc/filestore."
        )
    if root.is_yet_to_be_created():
        _require_room_to_create(root.path)
    elif settings.store_id or os.path.exists(f"{root.path}/{MARKER}"):
        root.check_health()
    else:
        raise ConfigurationError(
            f"{root.path} is neither a store nor an empty directory."
            " Set REPOSITORY_FILESTORE to a new or empty one."
        )
    if root.is_yet_to_be_created() and not settings.is_trial and shares_volume(root.path, "/"):
        yield f"{root.path} is on the system's own volume. If it has another, is that mounted?"


def try_replicas(settings: Settings) -> Iterator[str]:
    """Check that each replica is a copy of this store, or can become one."""
    root = root_of(settings)
    for name in settings.replicas:
        replica = replica_at(name, root)
        try:
            if root.is_yet_to_be_created():
                raise ConfigurationError(
                    f"{replica.name} holds the store {replica.identify()} already. To bring that"
                    f" back, run `filestore restore {replica.name}` first. Otherwise set"
                    " REPOSITORY_FILESTORE_REPLICAS to an empty place."
                )
            require_replica_of(replica, root.identify())
        except FilestoreError as error:
            if error.code != "no-store":
                raise
            if not replica.is_local:
                yield f"{replica.name} holds no replica yet. The first `replicate` tries a write."
            elif Root(replica.name).is_blank():
                _require_room_to_create(replica.name)
            else:
                raise ConfigurationError(
                    f"{replica.name} is neither a replica nor an empty directory."
                    " Set REPOSITORY_FILESTORE_REPLICAS to a new or empty one."
                ) from None
        if replica.is_local and not settings.is_trial and shares_volume(replica.name, root.path):
            yield (
                f"{replica.name} is on the store's own volume, so it is no second copy, and nothing"
                " will be relinked. Mount its volume. For a trial, set"
                " REPOSITORY_FILESTORE_TRIAL=true."
            )


def _require_room_to_create(path: str) -> None:
    nearest = nearest_existing(path)
    if nearest not in (path, os.path.dirname(path)):
        raise ConfigurationError(
            f"{os.path.dirname(path)} does not exist. Mount its volume, or make that directory."
        )
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        raise ConfigurationError(
            f"{nearest} is not a directory that this user may write. Run this as root, or choose"
            " another place."
        )


def reach_fedora(settings: Settings) -> Fedora:
    """Connect to FEDORA_URL, which must be Fedora's own address."""
    try:
        fedora = connect(settings, _FEDORA_SECONDS)
        reply = fedora.http.request("HEAD", f"{fedora.base.root}/", allow=range(400, 500))
    except FilestoreError as error:
        raise ConfigurationError(f"FEDORA_URL cannot be used. {error}", error.code) from error
    if GATEWAY_HEADER in reply.headers:
        raise ConfigurationError(
            f"FEDORA_URL ({settings.fedora_url}) is a gateway, which cannot stand in front of"
            " itself. Set it to Fedora's own port."
        )
    return fedora


def try_container(fedora: Fedora) -> Iterator[str]:
    """Check that FEDORA_URL names a container. A new application has yet to make its own."""
    try:
        fedora.require_base()
    except ConfigurationError as error:
        if fedora.find_at(fedora.base):
            raise
        yield f"{error} That is right only if the application has never stored anything."


def try_addresses(settings: Settings, site: Installation) -> Iterator[str]:
    """Check that the public name can be looked up, and that Fedora has left our ports."""
    name, fedora_host = (
        urlsplit(settings.host).hostname,
        urlsplit(settings.fedora_url or "").hostname,
    )
    is_fedora_here = fedora_host and any(map(is_loopback, addresses_of(fedora_host)))
    for option, address in (("--gateway", site.gateway), ("--listen", site.listen)):
        if is_fedora_here and port_of(settings.fedora_url or "") == split_address(address)[1]:
            raise ConfigurationError(
                f"FEDORA_URL is at {address}, where we would listen. The gateway takes the address"
                " that the application knows, so move Fedora to a private port such as 8081, and"
                f" give FEDORA_URL that. Or choose another {option}."
            )
    if not addresses_of(name or ""):
        yield f"{name} cannot be looked up here. Fedora records it in every link: is it right?"


def addresses_of(host: str) -> list[str]:
    """Return a host's IP addresses, or none if it cannot be looked up."""
    with suppress(OSError, UnicodeError):
        return sorted({str(info[4][0]) for info in socket.getaddrinfo(host, None)})
    return []


def checks_links(fedora: Fedora) -> bool:
    """Whether this Fedora asks the file server about each link, and has an allow list."""
    return "Link" in fedora.external_headers("http://localhost/", "text/plain")
