"""Who may read, and who may write."""

import base64
import hmac
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized
from werkzeug.wrappers import Request

from filestore.errors import ConfigurationError, StorageError
from filestore.inputs.config import Settings
from filestore.store import had_secret
from filestore.store.lookup import root_of
from filestore.store.signing import is_signed

Networks = Sequence[IPv4Network | IPv6Network]


class Guard:
    """Judges requests by the settings, and by whether the store has ever had a secret."""

    @classmethod
    def validate(cls, settings: Settings) -> None:
        """Raise if the settings of access cannot be used. The store is not looked at."""
        cls(settings)

    def __init__(self, settings: Settings) -> None:
        if not settings.secrets and (settings.read_credentials or settings.trusted_networks):
            raise ConfigurationError(
                "Read credentials or trusted networks are set, but access control is off, so"
                " everyone could read. Set REPOSITORY_FILESTORE_SECRET."
            )
        self._settings, self._keys = settings, settings.secrets
        self._is_secret_noted = False
        self._writers = [credential.encode() for credential in settings.write_credentials]
        self._readers = self._writers + [
            credential.encode() for credential in settings.read_credentials
        ]
        if settings.fedora_auth and settings.fedora_auth[1]:
            # ActiveFedora sends Fedora's credentials along when it follows a redirect.
            self._readers.append(":".join(settings.fedora_auth).encode())
        self._networks = _networks("TRUSTED_NETWORKS", settings.trusted_networks)
        self._proxies = _networks("TRUSTED_PROXIES", settings.trusted_proxies)

    def require_no_lost_secret(self) -> None:
        """Raise if the store has had a secret, and is now to be served without one unasked."""
        if self._is_secret_noted or not self._settings.root or self._settings.is_public:
            return
        if self._keys:
            # The store may not be there yet. One that cannot be written is served all the same.
            with suppress(ConfigurationError):
                with suppress(StorageError, OSError):
                    had_secret.note(root_of(self._settings))
                self._is_secret_noted = True
        elif had_secret.is_noted(self._settings.root):
            raise ConfigurationError(
                "This store has had a secret, and REPOSITORY_FILESTORE_SECRET is not set, so every"
                " file would be served to anyone. Set it; `filestore doctor` finds a line that"
                " systemd misreads. If every file is meant for everyone, pass --public or set"
                " REPOSITORY_FILESTORE_PUBLIC=true."
            )

    def check_read(self, request: Request, location: str | None) -> None:
        """Raise unless the request may read.

        `location` is the path below the store's root, on the routes that a signature opens.
        """
        self.require_no_lost_secret()
        if (
            not self._keys
            or _is_among(_offered(request), self._readers)
            or self._is_trusted(request)
        ):
            return
        if "signature" not in request.args and "expires" not in request.args:
            raise _challenge("This store needs credentials or a signed URL.")
        expires, signature = request.args.get("expires", ""), request.args.get("signature", "")
        if location is None or not is_signed(self._keys, location, expires, signature):
            raise Forbidden(
                "This link has expired, or was not made for this address. Ask for a new one."
            )

    def check_write(self, request: Request) -> str | None:
        """Raise unless the request may write. Return the user's name, if the credential has one."""
        offered = _offered(request)
        if not self._writers:
            raise Forbidden("Deposit over HTTP is off. Set REPOSITORY_FILESTORE_WRITE_CREDENTIALS.")
        if _is_among(offered, self._writers):
            is_basic = (
                request.headers["Authorization"].lower().startswith("basic") and b":" in offered
            )
            return offered.partition(b":")[0].decode(errors="replace") if is_basic else None
        if _is_among(offered, self._readers):
            raise Forbidden("These credentials may only read.")
        raise _challenge("A deposit needs a write credential.")

    def _is_trusted(self, request: Request) -> bool:
        """Whether the client is on a trusted network.

        It is traced back through the named proxies. Any other proxy's word is refused.
        """
        hops = [
            hop.strip()
            for hop in request.headers.get("X-Forwarded-For", "").split(",")
            if hop.strip()
        ]
        client = request.remote_addr or ""
        if hops and not _is_within(client, self._proxies):
            return False
        if not hops and ("Forwarded" in request.headers or "X-Real-IP" in request.headers):
            return False
        while hops and _is_within(client, self._proxies):
            client = hops.pop()
        return _is_within(client, self._networks)


def _challenge(message: str) -> Unauthorized:
    schemes = [WWWAuthenticate(scheme, {"realm": "filestore"}) for scheme in ("basic", "bearer")]
    return Unauthorized(message, www_authenticate=schemes)


def _offered(request: Request) -> bytes:
    """Return the request's Basic or Bearer credential, or nothing if it has none."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value.strip())
        return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _is_among(offered: bytes, credentials: Sequence[bytes]) -> bool:
    return any(hmac.compare_digest(offered, credential) for credential in credentials)


def _networks(name: str, values: Sequence[str]) -> Networks:
    try:
        return [ip_network(value, strict=False) for value in values]
    except ValueError as error:
        raise ConfigurationError(
            f"REPOSITORY_FILESTORE_{name}: {error}. Write them like 192.0.2.0/24."
        ) from error


def _is_within(client: str, networks: Networks) -> bool:
    try:
        address = ip_address(client)
    except ValueError:
        return False
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    return any(address in network for network in networks)
