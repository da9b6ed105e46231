"""Reloading a server's code and settings without closing its socket.

On SIGHUP the master runs its own command line again, in the same process, as HAProxy's does. It
hands on the listening sockets and the ids of its workers. The new master starts new workers, and
only then asks the old ones to finish.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import NoReturn

# Releases hand over to each other through these, so their names and fields must not change.
_HANDOVER, _TRIAL = "FILESTORE_HANDOVER", "FILESTORE_TRIAL_START"
#: These wait while no handler is installed, since each would end the process.
HELD_SIGNALS = (signal.SIGHUP, signal.SIGTERM)
_lasting_files: dict[str, int] = {}


@dataclass(frozen=True)
class Handover:
    """What a master leaves to the one that replaces it. Empty at a first start."""

    listeners: list[int] = field(default_factory=list)
    workers: list[int] = field(default_factory=list)
    files: dict[str, int] = field(default_factory=dict)


@cache
def inherited() -> Handover:
    """What the master before this one handed over."""
    given = json.loads(os.environ.pop(_HANDOVER, "{}"))
    return Handover(given.get("listeners", []), given.get("workers", []), given.get("files", {}))


def lasting_file(name: str, version: int) -> int:
    """Return the descriptor of a nameless file that outlasts each reload. It starts out empty."""
    key = f"{name}-{version}"
    if key in inherited().files:
        descriptor = inherited().files[key]
    elif hasattr(os, "memfd_create"):
        descriptor = os.memfd_create(key)
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.set_inheritable(descriptor, False)
    _lasting_files[key] = descriptor
    return descriptor


def trial_addresses() -> list[tuple[str, int]]:
    """Return where the running server listens, if this process is only a trial start.

    Else empty.
    """
    return [(host, port) for host, port in json.loads(os.environ.get(_TRIAL, "[]"))]


def try_starting(addresses: list[tuple[str, int]], seconds: float) -> None:
    """Run this command again, up to where it would serve. Raises SubprocessError if that fails."""
    environment = os.environ | {_TRIAL: json.dumps(addresses)}
    subprocess.run(
        _command(), env=environment, stdin=subprocess.DEVNULL, timeout=seconds, check=True
    )


def start_again(listeners: Iterable[int], workers: Iterable[int]) -> NoReturn:
    """Replace this process with a new run of its command."""
    handover = Handover(list(listeners), list(workers), _lasting_files)
    for descriptor in (*handover.listeners, *handover.files.values()):
        os.set_inheritable(descriptor, True)
    sys.stdout.flush()
    os.execve(sys.executable, _command(), os.environ | {_HANDOVER: json.dumps(asdict(handover))})


def _command() -> list[str]:
    return [sys.executable, *sys.orig_argv[1:]]
