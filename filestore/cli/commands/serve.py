"""`filestore serve`: run the file server."""

from dataclasses import replace
from urllib.parse import urlsplit

import click

from filestore.cli.console import Console, command
from filestore.cli.serving import reloadable_settings, stop_timeout_option
from filestore.errors import ConfigurationError


@command("serve")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    help="Default: that of a local REPOSITORY_FILESTORE_HOST, or 8000.",
)
@click.option(
    "--workers", type=click.IntRange(1, 256), metavar="N", help="Default: one for each core."
)
@click.option("--public", is_flag=True, help="Serve every file to anyone, with no secret.")
@click.option("--access-log", is_flag=True, help="Log each request, without its credentials.")
@click.option(
    "--timeout",
    type=click.FloatRange(1, 86400),
    metavar="SECONDS",
    help="Drop a client that is silent for this long. Default: 30.",
)
@stop_timeout_option
def serve(
    console: Console,
    *,
    host: str,
    port: int | None,
    workers: int | None,
    public: bool,
    access_log: bool,
    timeout: float | None,
    stop_timeout: int,
) -> None:
    """Serve the store over HTTP, under gunicorn. SIGHUP reloads the code and the settings."""
    settings = reloadable_settings(console)
    from filestore.http import server
    from filestore.http.worker import STALL_SECONDS
    from filestore.web.access import Guard
    from filestore.web.routes import build_app

    settings = replace(settings, is_public=public or settings.is_public)
    Guard(settings).require_no_lost_secret()
    exposed = [name for name, _ in server.addresses(host, 0) if not server.is_loopback(name)]
    if exposed and not (settings.secrets or settings.is_public):
        raise ConfigurationError(
            f"On {exposed[0]}, anyone who can guess an id could read that object. Set"
            " REPOSITORY_FILESTORE_SECRET, or pass --public if every file is meant for everyone."
        )
    if console.root.is_yet_to_be_created():
        console.warn(
            f"{console.root.path} holds no store yet; requests get 503 until the first write."
            " Is the volume mounted?"
        )
    else:
        console.root.identify()
    named = urlsplit(settings.host)
    port = port or (named.port if server.is_loopback(named.hostname or "") else None) or 8000
    options = server.ServerOptions(
        host, port, stop_timeout, workers, access_log, stall_seconds=timeout or STALL_SECONDS
    )
    server.serve(build_app(settings), options)
