"""Starting servers on loopback, and ending them."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from urllib.parse import urlsplit

import requests

PROJECT = Path(__file__).resolve().parent.parent
FILESTORE = (sys.executable, "-m", "filestore")
MIGRATE = (sys.executable, "-m", "migrate")


# Below the range from which the kernel picks, so no client's connection takes one of them between
# its choice and its use. Each process starts somewhere else, and goes through them in turn.
_PORTS = range(10000, 32000)
_next_port = count(random.SystemRandom().randrange(len(_PORTS)))


def free_port(preferred: int = 0) -> int:
    """Return `preferred` if it is free, or else a free port that this process has not just had."""
    others = (_PORTS[next(_next_port) % len(_PORTS)] for _ in _PORTS)
    for port in chain([preferred] if preferred else [], others):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise RuntimeError("No port is free.")


def local_settings(store: Path, port: int) -> dict[str, str]:
    """External files on, in a store that is served on loopback."""
    return {
        "REPOSITORY_FILESTORE": str(store),
        "REPOSITORY_FILESTORE_HOST": f"http://127.0.0.1:{port}/binaries",
        "REPOSITORY_EXTERNAL_FILES": "true",
        "REPOSITORY_FILESTORE_TRIAL": "true",  # its replicas share its volume
    }


def environment(settings: Mapping[str, object]) -> dict[str, str]:
    """Ours, with these settings in place of any that could point at a real repository."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("REPOSITORY_", "FEDORA_"))
    }
    return kept | {name: str(value) for name, value in settings.items() if value is not None}


@contextmanager
def serving(
    command: Sequence[object],
    url: str,
    log: Path,
    settings: Mapping[str, object] | None = None,
    patience: float = 60,
    stop_signal: int = signal.SIGTERM,
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a server until the block ends. It has started once `url` gives any answer."""
    process = _start(command, log, settings or {}, subprocess.DEVNULL)
    try:
        deadline = time.monotonic() + patience
        while not _answers(url):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{url} did not start. Its log ends:\n{log.read_text()[-3000:]}")
            time.sleep(0.05)
        yield process
    finally:
        _end(process, stop_signal)


@contextmanager
def activated(
    command: Sequence[object], listener: socket.socket, log: Path, settings: Mapping[str, object]
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a server on a socket that is already listening, as systemd would."""
    as_systemd = ["sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh"]
    process = _start([*as_systemd, *command], log, settings, listener.fileno())
    try:
        yield process
    finally:
        _end(process, signal.SIGINT)


def _start(
    command: Sequence[object], log: Path, settings: Mapping[str, object], stdin: int
) -> subprocess.Popen[bytes]:
    with log.open("ab") as output:
        return subprocess.Popen(
            list(map(str, command)),
            env=environment(settings),
            cwd=log.parent,
            stdin=stdin,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def _end(process: subprocess.Popen[bytes], stop_signal: int) -> None:
    process.send_signal(stop_signal)
    with suppress(subprocess.TimeoutExpired):
        process.wait(3)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _answers(url: str) -> bool:
    try:
        if url.startswith("tcp://"):
            socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])), 5).close()
        else:
            requests.head(url, timeout=30).close()
    except OSError:
        return False
    return True


def file_server(
    folder: Path, settings: Mapping[str, object], port: int, *options: object
) -> AbstractContextManager[subprocess.Popen[bytes]]:
    command = [*FILESTORE, "serve", "--port", port, *options]
    return serving(
        command, f"http://127.0.0.1:{port}/health", folder / f"serve-{port}.log", settings
    )


def gateway(
    folder: Path, settings: Mapping[str, object], port: int, *options: object
) -> AbstractContextManager[subprocess.Popen[bytes]]:
    """In front of the settings' FEDORA_URL. `through` gives that URL by way of it."""
    command = [*FILESTORE, "gateway", "--port", port, *options]
    url, log = f"http://127.0.0.1:{port}/", folder / f"gateway-{port}.log"
    # SIGTERM would wait for the caller's own idle connections.
    return serving(command, url, log, settings, stop_signal=signal.SIGINT)


def through(port: int, url: str) -> str:
    return urlsplit(url)._replace(netloc=f"127.0.0.1:{port}").geturl()


@contextmanager
def deposit_app(folder: Path, settings: Mapping[str, object], port: int) -> Iterator[str]:
    url = f"http://127.0.0.1:{port}"
    command = [
        sys.executable,
        "-m",
        "flask",
        "--app",
        PROJECT / "examples" / "deposit_app.py",
        "run",
        "--port",
        port,
    ]
    with serving(command, url, folder / f"deposit-app-{port}.log", settings):
        yield url


def wait_for_interrupt() -> None:
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        signal.pause()
