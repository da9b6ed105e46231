"""Which gateways serve a store. Each leaves its address there, and is believed once it answers."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from ipaddress import ip_address

from filestore.errors import FilestoreError, storage_errors
from filestore.fedora.connect import GATEWAY_HEADER
from filestore.fedora.http import Http
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.fs.digests import sha256_of
from filestore.http.server import is_loopback
from filestore.inputs.config import Settings
from filestore.store.root import Root
from filestore.store.staging import staging_in

_FOLDER = "gateway-addresses"
_PATIENCE_SECONDS = 10


@dataclass(frozen=True)
class Registration:
    """Where a gateway listens, and the settings that it was started with."""

    machine: str
    address: str
    port: int
    fedora_url: str
    host: str
    external_files: bool

    @property
    def origin(self) -> str | None:
        """Its URL from this machine, or None if only another machine can reach it."""
        name, is_here = self.address, self.machine == socket.gethostname()
        if not self.port or (is_loopback(name) and not is_here):
            return None
        with suppress(ValueError):
            if ip_address(name).is_unspecified:
                name = "127.0.0.1" if is_here else self.machine
        return f"http://{f'[{name}]' if ':' in name else name}:{self.port}"

    def covers(self, container: FedoraPath) -> bool:
        """Whether uploads into this container reach the store."""
        base = FedoraPath.listed(self.fedora_url)
        return container == base or container.is_inside(base)


def register(root: Root, settings: Settings, address: str, port: int) -> None:
    """Record that a gateway with these settings listens at this address."""
    machine, folder = socket.gethostname(), f"{root.private}/{_FOLDER}"
    url = settings.require_fedora_url()
    entry = Registration(
        machine, address.strip("[]"), port, url, settings.host, settings.external_files
    )
    name = sha256_of(f"{machine} {port}".encode())[:32]
    # A full disk must not keep the application from Fedora. `doctor` then names both.
    with suppress(FilestoreError, OSError), staging_in(root) as staging:
        root.make_directories(folder)
        staging.publish_file(f"{folder}/{name}.json", json.dumps(asdict(entry)).encode())


def registrations(root: Root) -> Iterator[Registration]:
    """Yield each gateway that was ever started on this store, running or not."""
    folder = f"{root.private}/{_FOLDER}"
    with storage_errors(f"read {folder}"):
        for name in sorted(os.listdir(folder)) if disk.exists(folder) else ():
            with suppress(ValueError, TypeError):  # its next start writes it again
                yield Registration(**json.loads(disk.read_file(f"{folder}/{name}")))


def answer_of(gateway: Registration, store_id: str) -> int | None:
    """Return the status that this store's gateway gives for Fedora, or None if it is not there."""
    if not gateway.origin:
        return None
    path, any_status = f"{FedoraPath.listed(gateway.fedora_url).root}/", range(300, 600)
    try:
        # No credentials are sent, since something else may have the port by now.
        reply = Http(gateway.origin, None, _PATIENCE_SECONDS).request(
            "HEAD", path, allow=any_status
        )
    except FilestoreError:
        return None
    return reply.status if reply.headers.get(GATEWAY_HEADER) == store_id else None
