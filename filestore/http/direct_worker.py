"""A gunicorn worker with no WSGI, for an application that takes a Request and gives a Response.

The gateway uses it, because WSGI cost more than Fedora's own answer.
"""

import os
import select
import signal
import socket
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

from gunicorn.workers.base import Worker

from filestore.http.connection import Connection, Service, loggable_path
from filestore.http.messages import Request, Response
from filestore.http.worker import STALL_SECONDS


@runtime_checkable
class Application(Protocol):
    """What this worker runs."""

    def answer(self, request: Request) -> Response:
        """Answer one request. Called on many threads at once."""

    def start_worker(self) -> None:
        """Called in each worker process, before its first request."""

    def stop_worker(self) -> None:
        """Called in each worker process, after its last request."""


class DirectWorker(Worker):  # type: ignore[misc]
    """Gives each connection a thread. On SIGTERM it takes no more, and finishes those it has."""

    stall_seconds: float = STALL_SECONDS

    def load_wsgi(self) -> None:
        """Load the application. gunicorn calls this by that name, though ours is not WSGI."""
        self.application: Application = self.app.load()
        self._open: set[Future[None]] = set()
        self._is_hurried = False

    def handle_quit(self, *_: Any) -> None:
        """SIGINT and SIGQUIT do not wait for transfers."""
        self.alive, self._is_hurried = False, True

    def run(self) -> None:
        """Accept and serve connections until the worker is told to stop."""
        log_access = _log_access if self.cfg.accesslog else None
        stopping = threading.Event()
        service = Service(
            self.application.answer, stopping, self.stall_seconds, self.cfg.keepalive, log_access
        )
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # it is the master that reloads
        self.application.start_worker()
        threads = ThreadPoolExecutor(self.cfg.worker_connections, "connection")
        while self.alive and self.ppid == os.getppid():
            self.notify()
            is_full = len(self._open) >= self.cfg.worker_connections
            watched = [self.PIPE[0]] if is_full else self.wait_fds
            for ready in select.select(watched, [], [], 0.05 if is_full else 1)[0]:
                if ready == self.PIPE[0]:
                    os.read(ready, 1024)
                else:
                    self._accept(ready, service, threads)
        stopping.set()
        for listener in self.sockets:
            listener.close()
        self._finish_transfers()
        self.application.stop_worker()
        if self._open:
            os._exit(0)  # an ordinary exit would wait for their threads

    def _accept(self, listener: socket.socket, service: Service, pool: ThreadPoolExecutor) -> None:
        try:
            accepted, address = listener.accept()
            connection = Connection(service, accepted, address[0] if address else "")
        except (BlockingIOError, ConnectionError):
            return  # another worker took it, or its client gave up
        except OSError as error:
            self.log.error("Could not accept a connection: %s.", error.strerror)
            time.sleep(0.5)
            return
        serving = pool.submit(connection.serve)
        self._open.add(serving)
        serving.add_done_callback(self._forget)

    def _forget(self, serving: Future[None]) -> None:
        self._open.discard(serving)
        if error := serving.exception():
            self.log.error("A connection failed.", exc_info=error)

    def _finish_transfers(self) -> None:
        deadline = time.monotonic() + self.cfg.graceful_timeout
        while self._open and not self._is_hurried and time.monotonic() < deadline:
            self.notify()
            time.sleep(0.05)
        if self._open and not self._is_hurried:
            self.log.warning("Cut %d connections that had not finished in time.", len(self._open))


def _log_access(request: Request, status: int, size: int, seconds: float) -> None:
    """Write a line in the form of the file server's ACCESS_LOG_FORMAT."""
    moment = time.strftime("[%d/%b/%Y:%H:%M:%S %z]")
    call = f'"{request.method} {loggable_path(request)}"'
    with suppress(OSError):
        line = f"{request.client or '-'} {moment} {call} {status} {size} {seconds * 1000:.0f}ms\n"
        os.write(1, line.encode())
