"""Running an application under gunicorn, so that no reload or restart drops a request."""

import os
import queue
import resource
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from types import SimpleNamespace
from typing import Any

from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter

from filestore.errors import ConfigurationError
from filestore.http import reloading
from filestore.http.direct_worker import Application, DirectWorker
from filestore.http.worker import STALL_SECONDS, Worker
from filestore.parallel import cores

# No query string, user name or referrer: any of them can hold a credential.
ACCESS_LOG_FORMAT = '%(h)s %(t)s "%(m)s %(U)s" %(s)s %(B)s %(M)sms'
# A slow client occupies a thread, and nothing else. Threads are only started as they are needed.
THREADS = 500
_TRIAL_SECONDS = 60
_BACKLOG = 2048
_FIRST_SYSTEMD_SOCKET = 3


@dataclass(frozen=True)
class ServerOptions:
    """How to serve. `host` and `port` count only if no socket is inherited."""

    host: str
    port: int
    #: How long the transfers in hand may take after SIGTERM or SIGHUP.
    stop_seconds: int
    workers: int | None = None
    access_log: bool = False
    #: A client that stays silent for this long in the middle of a request is dropped.
    stall_seconds: float = STALL_SECONDS
    idle_seconds: int = 2


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach `host`."""
    try:
        return host == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def addresses(host: str, port: int) -> list[tuple[str, int]]:
    """Return where the server will listen: at inherited sockets, or else at those given."""
    inherited = reloading.trial_addresses() or list(map(_address_of, _inherited_sockets()))
    return inherited or [(host, port)]


def _address_of(descriptor: int) -> tuple[str, int]:
    try:
        with socket.socket(fileno=os.dup(descriptor)) as listener:
            name = listener.getsockname()
            if listener.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                return ("localhost", 0) if listener.family == socket.AF_UNIX else name[:2]
    except OSError:
        pass
    raise ConfigurationError(
        "LISTEN_FDS names a socket that is not listening. In the .socket unit, use ListenStream"
        " and leave Accept off."
    )


def _inherited_sockets() -> list[int]:
    """Return the listening sockets from the master before a reload, or from systemd."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") == str(os.getpid()) and count.isdecimal():
        return list(range(_FIRST_SYSTEMD_SOCKET, _FIRST_SYSTEMD_SOCKET + int(count)))
    return reloading.inherited().listeners


def _listen(host: str, port: int) -> int:
    host = host.strip("[]")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        is_any = host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=is_any
        ).detach()
    except OSError as error:
        raise ConfigurationError(
            f"Cannot listen on {host}, port {port}: {error.strerror}."
            " Choose another --host or --port."
        ) from error


def serve(
    app: Any, options: ServerOptions, when_listening: Callable[[str, int], None] | None = None
) -> None:
    """Serve a WSGI app, or an `Application`, until SIGTERM or SIGINT. SIGHUP reloads.

    `when_listening` is given each socket's host and port.
    """
    if reloading.trial_addresses():
        return
    sockets = _inherited_sockets() or [_listen(options.host, options.port)]
    for descriptor in sockets:
        if when_listening:
            when_listening(*_address_of(descriptor))
    for name in ("LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"):
        os.environ.pop(name, None)
    worker_class = DirectWorker if isinstance(app, Application) else Worker
    worker_class.stall_seconds = options.stall_seconds
    configuration = {
        "bind": [f"fd://{descriptor}" for descriptor in sockets],
        "workers": options.workers or cores(),
        "worker_class": worker_class,
        "threads": THREADS,
        "keepalive": options.idle_seconds,
        "graceful_timeout": options.stop_seconds,
        "limit_request_line": 8190,
        "accesslog": "-" if options.access_log else None,
        "access_log_format": ACCESS_LOG_FORMAT,
        "control_socket_disable": True,
    }

    class Server(BaseApplication):  # type: ignore[misc]
        def load_config(self) -> None:
            for name in configuration.keys() & self.cfg.settings.keys():
                self.cfg.set(name, configuration[name])

        def load(self) -> Any:
            return app

    # Each transfer holds a socket and a file, and the usual limit is 1,024 of them.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16)), hard))
    _Master(Server()).run()


class _Master(Arbiter):  # type: ignore[misc]
    """gunicorn's master, whose own reload keeps the old code and waits for the old workers."""

    def start(self) -> None:
        deadline = time.monotonic() + self.cfg.graceful_timeout + 5
        #: The workers from before a reload that are still finishing, each with its deadline.
        self._retiring = dict.fromkeys(reloading.inherited().workers, deadline)
        self._must_reload = False
        super().start()
        self.systemd = True  # so that it never removes a Unix socket, which we did not make
        signal.pthread_sigmask(signal.SIG_UNBLOCK, reloading.HELD_SIGNALS)

    def handle_hup(self) -> None:
        self._must_reload = True  # after any other signal that came with it

    def manage_workers(self) -> None:
        """Start missing workers, and then see to the old ones. gunicorn calls this each second."""
        super().manage_workers()
        for pid, deadline in list(self._retiring.items()):
            try:
                if os.waitpid(pid, os.WNOHANG)[0]:
                    raise ChildProcessError
                os.kill(pid, signal.SIGTERM if time.monotonic() < deadline else signal.SIGKILL)
            except ChildProcessError:
                del self._retiring[pid]
        if self._must_reload:
            self._must_reload = False
            self._reload_if_sound()

    def _reload_if_sound(self) -> None:
        listeners = [listener.fileno() for listener in self.LISTENERS]
        try:
            reloading.try_starting(list(map(_address_of, listeners)), _TRIAL_SECONDS)
        except (subprocess.SubprocessError, OSError):
            self.log.error(
                "Not reloaded, since the new code or settings do not start. The old ones go on"
                " serving. Fix the error above, and reload again."
            )
            return
        self.log.info("Reloading.")
        signal.pthread_sigmask(signal.SIG_BLOCK, reloading.HELD_SIGNALS)
        # The signals that came meanwhile are raised again, and wait for the next master.
        with suppress(queue.Empty):
            while True:
                if (number := self.SIG_QUEUE.get_nowait()) in reloading.HELD_SIGNALS:
                    os.kill(os.getpid(), number)
        reloading.start_again(listeners, [*self.WORKERS, *self._retiring])

    def stop(self, graceful: bool = True) -> None:
        """Stop the workers, and wait for the old ones as for the new."""
        while self._retiring:
            no_heartbeat = SimpleNamespace(close=lambda: None)
            self.WORKERS[self._retiring.popitem()[0]] = SimpleNamespace(tmp=no_heartbeat)
        if not graceful:
            self.cfg.set("graceful_timeout", min(10, self.cfg.graceful_timeout))
        super().stop(graceful)
