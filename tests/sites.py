"""One installation under test: its settings, its commands and its server."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass

from devtools.fill import Filler
from devtools.processes import (
    FILESTORE,
    MIGRATE,
    PROJECT,
    environment,
    file_server,
    free_port,
    local_settings,
)
from filestore import Store, adapter_from_env
from filestore.store.address import address_of

# Root may read and write anything, which would hide what an ordinary user meets.
UNPRIVILEGED = (
    ("setpriv", "--bounding-set=-dac_override,-dac_read_search") if os.geteuid() == 0 else ()
)


@dataclass
class Ended:
    status: int
    data: bytes
    errors: str

    @property
    def output(self):
        return self.data.decode()

    @property
    def text(self):
        return self.output + self.errors

    @property
    def records(self):
        return [record for record in self._lines if "summary" not in record]

    @property
    def summary(self):
        return self._lines[-1]["summary"]

    @property
    def _lines(self):
        return [json.loads(line) for line in self.output.splitlines()]


class Site(ExitStack):
    def __init__(self, folder):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder, self.root, self.port = folder, folder / "store", free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.settings = local_settings(self.root, self.port)

    @property
    def store(self):
        return Store(self.root)

    def adapter(self, **settings):
        return adapter_from_env(self.settings | settings)

    def attach(self, fedora, container):
        self.fedora = fedora
        self.settings |= fedora.settings(container)
        self.filler = Filler(self.settings["FEDORA_URL"], container, fedora.auth)

    def serve(self, *options):
        options = options or ("--workers", 1)
        return self.enter_context(file_server(self.folder, self.settings, self.port, *options))

    def directory(self, object_id):
        return self.root / address_of(object_id)

    def write(self, name, data):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path

    def start(self, program, *words, cwd=None, **settings):
        process = subprocess.Popen(
            [*UNPRIVILEGED, *map(str, (*program, *words))],
            env=environment(self.settings | {"PYTHONPATH": PROJECT} | settings),
            cwd=cwd or self.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def finish(self, process, expect=0, stdin=b""):
        data, errors = process.communicate(stdin, timeout=900)
        ended = Ended(process.returncode, data, errors.decode())
        assert "Traceback" not in ended.errors, ended.errors
        assert expect in (None, ended.status), (data[-3000:].decode(errors="replace"), ended.errors)
        return ended

    def run(self, program, *words, expect=0, stdin=b"", **options):
        return self.finish(self.start(program, *words, **options), expect, stdin)

    def filestore(self, *words, **options):
        return self.run(FILESTORE, *words, **options)

    def migrate(self, *words, **options):
        return self.run(MIGRATE, *words, **options)

    def crash(self, step, *words, **options):
        """Run `filestore`, killed before its nth change to the disk. False if it ended first."""
        program = (sys.executable, "-m", "tests.crash", step)
        status = self.run(program, *words, expect=None, **options).status
        assert status in (0, -9)
        return bool(status)

    def measure(self, program, *words, **options):
        """Seconds, and the largest resident size in bytes of the command or any child of it."""
        started, report = time.monotonic(), self.folder / "peak"
        self.run((sys.executable, "-m", "devtools.peak", report, *program), *words, **options)
        return time.monotonic() - started, int(report.read_text())

    @property
    def failures(self):
        """The error log's codes, by id."""
        lines = (self.folder / "migration-errors.log").read_text().splitlines()
        return {line.split("\t")[0]: line.split("\t")[2] for line in lines}


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
