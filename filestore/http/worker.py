"""gunicorn's threaded worker, with the limits on slow clients that it lacks."""

import select
import socket
import time
from contextlib import suppress
from typing import Any

from gunicorn.workers.gthread import ThreadWorker

STALL_SECONDS = 30
_CLOSING_SECONDS = 2
_BUSY_MILLISECONDS = 20


class Worker(ThreadWorker):  # type: ignore[misc]
    """A request's headers get half of `stall_seconds` in all, and each later read or write all."""

    stall_seconds: float = STALL_SECONDS

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # The connections whose headers are still to come, oldest first, and since when.
        self._awaited: dict[Any, float] = {}

    def handle(self, connection: Any) -> Any:
        """Serve a connection's requests, keeping its thread while the client is busy."""
        is_kept = self._handle_one(connection)
        while is_kept is True and self._can_spare_a_thread() and _speaks_soon(connection.sock):
            is_kept = self._handle_one(connection)
        if not is_kept:
            _wind_down(connection.sock)
        return is_kept

    def _handle_one(self, connection: Any) -> Any:
        self._awaited[connection] = time.monotonic()
        try:
            return super().handle(connection)
        finally:
            self._awaited.pop(connection, None)

    def _can_spare_a_thread(self) -> bool:
        return bool(self.alive and self.nr_conns <= self.cfg.threads // 2)

    def handle_request(self, request: Any, connection: Any) -> Any:
        """Answer one request, and drop a client that stalls."""
        self._awaited.pop(connection, None)
        connection.sock.settimeout(self.stall_seconds)
        try:
            return super().handle_request(request, connection)
        except TimeoutError:
            self.log.info("Dropped a client that was silent for %g seconds.", self.stall_seconds)
            return False

    def notify(self) -> None:
        """gunicorn calls this at least once a second."""
        super().notify()
        awaited, now = self._awaited.copy(), time.monotonic()
        # Those that take more than half of the threads get only a second.
        surplus = len(awaited) - self.cfg.threads // 2
        for position, (connection, since) in enumerate(awaited.items()):
            if now - since < (1 if position < surplus else self.stall_seconds / 2):
                break
            with suppress(OSError):
                connection.sock.shutdown(socket.SHUT_RDWR)


def _speaks_soon(client: socket.socket) -> bool:
    """Whether the client sends its next request within a moment.

    A busy client keeps its thread, since passing it to the main one and back is slow.
    """
    waiting = select.poll()
    waiting.register(client, select.POLLIN)
    return bool(waiting.poll(_BUSY_MILLISECONDS))


def _wind_down(client: socket.socket) -> None:
    """Wait here for the client to hang up. gunicorn would wait on the thread that serves all."""
    deadline = time.monotonic() + _CLOSING_SECONDS
    with suppress(OSError):
        client.shutdown(socket.SHUT_WR)
        client.settimeout(_CLOSING_SECONDS)
        while client.recv(2**16) and time.monotonic() < deadline:
            pass
    with suppress(OSError):
        client.shutdown(socket.SHUT_RD)
