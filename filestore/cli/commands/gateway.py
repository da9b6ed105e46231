from urllib.parse import urlsplit

import click

from filestore.cli.console import Console, command
from filestore.config import Settings
from filestore.errors import ConfigurationError, FilestoreError

_PATIENCE_SECONDS = 2


@command("gateway")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=8080,
    show_default=True,
    help="The one at which the application has always found Fedora.",
)
@click.option(
    "--workers", type=click.IntRange(1, 256), metavar="N", help="Default: one for each core."
)
@click.option("--access-log", is_flag=True, help="Log each request, without its credentials.")
def gateway(console: Console, host: str, port: int, workers: int | None, access_log: bool) -> None:
    """Stand in front of FEDORA_URL, so that Fedora answers as if it held the bytes."""
    from filestore.gateway.app import GatewayApp
    from filestore.http import server

    settings = console.settings
    fedora = urlsplit(settings.require_fedora_url())
    is_here = server.is_loopback(fedora.hostname or "") or fedora.hostname == host
    if is_here and (fedora.port or 80) == port:
        raise ConfigurationError(
            f"FEDORA_URL is at port {port}, where the gateway would listen. Move Fedora to a"
            " private port and give FEDORA_URL that, or choose another --port."
        )
    if console.root.is_awaited():
        console.warn(f"{console.root.path} held no store, so one is made. Is the volume mounted?")
    if not settings.external_files:
        console.warn("REPOSITORY_EXTERNAL_FILES is off, so uploads go into Fedora.")
    elif _names_no_container(settings):
        console.warn(
            f"Fedora has nothing at FEDORA_URL ({fedora.path}). Unless the application has yet to"
            " make that container, correct it: uploads elsewhere go into Fedora."
        )
    # Applications count on a connection staying open for as long as Fedora's own did.
    server.serve(GatewayApp(settings), host, port, workers, access_log, idle_seconds=75)


def _names_no_container(settings: Settings) -> bool:
    """False where Fedora does not say, since it may come up later."""
    from filestore.fedora.connect import connect

    try:
        fedora = connect(settings, _PATIENCE_SECONDS)
        return not fedora.has(fedora.base)
    except FilestoreError:
        return False
