"""Running an app under gunicorn."""

import resource
import socket
from contextlib import suppress
from ipaddress import ip_address

from flask import Flask
from gunicorn.app.base import BaseApplication

from filestore.errors import ConfigurationError
from filestore.http.direct_worker import Application, DirectWorker
from filestore.http.worker import STALL_SECONDS, Worker
from filestore.parallel import cores

# No query string, user name or referrer: any of them can hold a credential.
ACCESS_LOG_FORMAT = '%(h)s %(t)s "%(m)s %(U)s" %(s)s %(B)s %(M)sms'
# A slow client occupies a thread, and nothing else. Threads are only started as they are needed.
THREADS = 500


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def serve(
    app: Flask | Application,
    host: str,
    port: int,
    workers: int | None,
    access_log: bool,
    stall_seconds: float = STALL_SECONDS,
    idle_seconds: int = 2,
) -> None:
    """Serve until a signal comes. A client that stays silent for `stall_seconds` is dropped."""
    host = host.strip("[]")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise ConfigurationError(
            f"Cannot listen on {host}, port {port}: {error.strerror}."
            " Choose another --host or --port."
        ) from error
    options = {
        "bind": f"[{host}]:{port}" if ":" in host else f"{host}:{port}",
        "workers": workers or cores(),
        "worker_class": Worker if isinstance(app, Flask) else DirectWorker,
        "threads": THREADS,
        "keepalive": idle_seconds,
        "graceful_timeout": 10,
        "limit_request_line": 8190,
        "accesslog": "-" if access_log else None,
        "access_log_format": ACCESS_LOG_FORMAT,
        "control_socket_disable": True,
    }

    class Server(BaseApplication):  # type: ignore[misc]
        def load_config(self) -> None:
            for name in options.keys() & self.cfg.settings.keys():
                self.cfg.set(name, options[name])

        def load(self) -> Flask | Application:
            return app

    Worker.stall_seconds = stall_seconds
    # Each transfer holds a socket and a file, and the usual limit is 1,024 of them.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16)), hard))
    Server().run()
