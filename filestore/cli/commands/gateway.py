"""`filestore gateway`: run the server that stands in front of Fedora."""

from functools import partial
from urllib.parse import urlsplit

import click

from filestore.cli.console import Console, command
from filestore.cli.serving import reloadable_settings, stop_timeout_option
from filestore.errors import ConfigurationError, FilestoreError
from filestore.inputs.config import Settings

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
@stop_timeout_option
def gateway(
    console: Console,
    *,
    host: str,
    port: int,
    workers: int | None,
    access_log: bool,
    stop_timeout: int,
) -> None:
    """Stand in front of FEDORA_URL, so that Fedora answers as if it held the bytes.

    SIGHUP reloads the code and the settings.
    """
    settings = reloadable_settings(console)
    from filestore.gateway.app import GatewayApp
    from filestore.http import reloading, server
    from filestore.inventory.retirement import is_fedora_retired
    from filestore.setup import gateways

    fedora = urlsplit(settings.require_fedora_url())
    for own_host, own_port in server.addresses(host, port):
        is_here = server.is_loopback(fedora.hostname or "") or fedora.hostname == own_host
        if is_here and (fedora.port or 80) == own_port:
            raise ConfigurationError(
                f"FEDORA_URL is at port {own_port}, where the gateway would listen. Move Fedora to"
                " a private port and give FEDORA_URL that, or choose another --port."
            )
    if console.root.is_yet_to_be_created():
        console.warn(f"{console.root.path} held no store, so one is made. Is the volume mounted?")
    elif is_fedora_retired(console.root):
        raise ConfigurationError(
            "This store's Fedora was retired, so the gateway has nothing to stand in front of."
            " Run `systemctl disable --now filestore-gateway.socket filestore-gateway.service`."
        )
    if not reloading.trial_addresses():
        if not settings.external_files:
            console.warn("REPOSITORY_EXTERNAL_FILES is off, so uploads go into Fedora.")
        if warning := _warning_about_fedora(settings):
            console.warn(warning)
    # Applications count on a connection staying open for as long as Fedora's own did.
    options = server.ServerOptions(host, port, stop_timeout, workers, access_log, idle_seconds=75)
    app = GatewayApp(settings)
    register = partial(gateways.register, app.gateway.root, settings)
    server.serve(app, options, when_listening=register)


def _warning_about_fedora(settings: Settings) -> str | None:
    """Return a warning if Fedora's answer shows the settings to be wrong.

    No answer gives no warning, since Fedora may start later.
    """
    from filestore.fedora.paths import FedoraPath
    from filestore.gateway.context import is_refusal
    from filestore.gateway.upstream import OwnCalls, Upstream

    url = settings.require_fedora_url()
    base = FedoraPath.listed(url)
    transport = OwnCalls(Upstream(url), url, settings.fedora_auth)
    transport.timeout = _PATIENCE_SECONDS
    try:
        status = transport.request("HEAD", base, allow=(404, 410)).status
    except FilestoreError as error:
        if not is_refusal(error):
            return None
        if settings.fedora_auth:
            return "Fedora refuses FEDORA_USER. Check that name and FEDORA_PASSWORD."
        return (
            "Fedora asks for credentials, and FEDORA_USER is not set. The gateway then sees only"
            " what each client may read, and the store can fall behind. Set FEDORA_USER and"
            " FEDORA_PASSWORD to an account that may read and write everything."
        )
    if status < 400 or not settings.external_files:
        return None
    return (
        f"Fedora has nothing at FEDORA_URL ({base}). Unless the application has yet to make that"
        " container, correct it: uploads elsewhere go into Fedora."
    )
