"""The paths, user and addresses of one installation, which its units and nginx files need."""

import os
import re
import sys
import sysconfig
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from filestore.errors import InputError
from filestore.http.server import is_loopback
from filestore.inputs.config import DEFAULT_HOST, Settings

DEFAULT_USER = "filestore"
DEFAULT_GATEWAY = "127.0.0.1:8080"
# Each of these means something to systemd or to nginx, even between quotes.
_UNQUOTABLE = re.compile(r"""["'\\$%*?\[\x00-\x1f\x7f\ud800-\udfff]|\s\Z""")


@dataclass(frozen=True)
class Installation:
    """What the templates are filled in with. The defaults give the examples in config/."""

    settings_file: str = "/etc/filestore.env"
    programs: str = "/opt/filestore/bin"
    user: str = DEFAULT_USER
    root: str = "/srv/binaries"
    mount_point: str = "/srv/binaries"
    index: str | None = None
    host: str = DEFAULT_HOST
    #: The addresses of the file server's socket and of the gateway's, each as HOST:PORT.
    listen: str = "127.0.0.1:8000"
    gateway: str = DEFAULT_GATEWAY
    is_example: bool = True

    @property
    def written_paths(self) -> list[str]:
        """The folders that the servers may write."""
        return [self.root, *([os.path.dirname(self.index)] if self.index else [])]

    @property
    def listen_port(self) -> int:
        """The file server's port."""
        return split_address(self.listen)[1]

    @property
    def gateway_port(self) -> int:
        """The gateway's port."""
        return split_address(self.gateway)[1]

    @property
    def mount_unit(self) -> str:
        """The name that systemd gives to the mount of the store's volume."""
        name = re.sub(
            r"\A\.|[^A-Za-z0-9:_./]",
            lambda match: "".join(f"\\x{byte:02x}" for byte in os.fsencode(match[0])),
            self.mount_point.strip("/"),
        )
        return f"{name.replace('/', '-') or '-'}.mount"

    @property
    def files_pattern(self) -> str:
        """A regular expression for the path below which the files are served."""
        return re.escape(unquote(urlsplit(self.host).path)).replace('"', r"\x22")

    @property
    def needs_nginx(self) -> bool:
        """Whether the public name is another address than the file server's own."""
        return self.uses_tls or port_of(self.host) != self.listen_port

    @property
    def uses_tls(self) -> bool:
        """Whether the public name begins with https."""
        return self.host.startswith("https:")

    @property
    def server_name(self) -> str | None:
        """The name by which nginx is asked, if it answers at the public name."""
        return urlsplit(self.host).hostname if self.needs_nginx else None

    @property
    def nginx_listen(self) -> str:
        """The arguments of nginx's `listen`."""
        if self.needs_nginx:
            return f"{port_of(self.host)}{' ssl' if self.uses_tls else ''}"
        return "127.0.0.1:8080" if self.is_example else "80"


def installation_for(
    settings: Settings, settings_file: str, user: str, listen: str | None, gateway: str
) -> Installation:
    """Describe this installation. Raises if systemd or nginx could not be told one of its paths."""
    root, programs = settings.require_root(), _programs()
    for path in filter(None, (settings_file, programs, root, settings.index)):
        if odd := _UNQUOTABLE.search(path):
            raise InputError(
                f"{path} holds {odd[0]!r}, which systemd or nginx would misread."
                " Choose a path without it."
            )
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]*", user):
        raise InputError(f"{user!r} is not a user's name. Give one such as --user filestore.")
    listen = listen or _usual_listen(settings.host)
    if split_address(listen)[1] == split_address(gateway)[1]:
        raise InputError(
            f"The file server ({listen}) and the gateway ({gateway}) cannot share a port."
            " Change REPOSITORY_FILESTORE_HOST, --listen or --gateway."
        )
    mount_point = os.path.realpath(root)
    while not os.path.ismount(mount_point):
        mount_point = os.path.dirname(mount_point)
    return Installation(
        settings_file=settings_file,
        programs=programs,
        user=user,
        root=root,
        mount_point=mount_point,
        index=settings.index,
        host=settings.host,
        listen=listen,
        gateway=gateway,
        is_example=False,
    )


def split_address(address: str) -> tuple[str, int]:
    """Return the host and the port of an address that a socket unit can listen at."""
    match = re.fullmatch(r"((?:\d{1,3}\.){3}\d{1,3}|\[[0-9A-Fa-f:]+\]):(\d{1,5})", address)
    if not match or not 0 < int(match[2]) < 65536:
        raise InputError(
            f"{address!r} is not an address to listen at. Write it like 127.0.0.1:8080."
        )
    return match[1].strip("[]"), int(match[2])


def port_of(url: str) -> int:
    """Return the port of an http or https URL, named or implied."""
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def _usual_listen(host: str) -> str:
    """A public name on loopback is the file server's own address. Any other is nginx's."""
    name, port = urlsplit(host).hostname or "", port_of(host)
    if is_loopback(name) and host.startswith("http:"):
        address = "127.0.0.1" if name == "localhost" else f"[{name}]" if ":" in name else name
        return f"{address}:{port}"
    return f"127.0.0.1:{8001 if port == 8000 else 8000}"


def _programs() -> str:
    """Return the folder that holds this installation's two commands."""
    started = os.path.abspath(sys.argv[0])
    if os.path.basename(started) == "filestore" and os.path.isfile(started):
        return os.path.dirname(os.path.realpath(started))
    return sysconfig.get_path("scripts")
