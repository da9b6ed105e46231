import shutil
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from devtools.processes import FILESTORE, free_port, serving, through
from filestore.inputs.envfiles import read_env_file, setting_line
from tests.sites import Site


class NewSite(Site):
    """A site as `filestore setup` makes it. Its replica is on another volume, in memory."""

    def __init__(self, folder):
        super().__init__(folder)
        self.second = Path(tempfile.mkdtemp(dir="/dev/shm", prefix="filestore-test-"))
        self.callback(shutil.rmtree, self.second, ignore_errors=True)
        self.replica, self.gateway_port = self.second / "replica", free_port()
        self.etc = folder / "etc"
        self.env_file = self.etc / "filestore.env"
        del self.settings["REPOSITORY_FILESTORE_TRIAL"], self.settings["REPOSITORY_EXTERNAL_FILES"]
        self.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(self.replica)
        self.servers = {}

    def attach(self, fedora, container=None):
        super().attach(fedora, container or f"setup-{uuid.uuid4().hex[:12]}")

    @property
    def front(self):
        """The application's container, by way of the gateway."""
        return through(self.gateway_port, self.settings["FEDORA_URL"])

    @property
    def written(self):
        return read_env_file(str(self.env_file))

    def set_up(self, *words, **options):
        alone = () if "FEDORA_URL" in self.settings else ("--no-fedora",)
        gateway = ("--gateway", f"127.0.0.1:{self.gateway_port}")
        return self.filestore("setup", self.etc, *gateway, *alone, *words, **options)

    def change(self, **changes):
        """Rewrite the settings file. None takes a setting out."""
        values = {name: value for name, value in (self.written | changes).items() if value}
        self.env_file.write_text("".join(f"{setting_line(*each)}\n" for each in values.items()))

    def start_server(self, name, *words, program=FILESTORE, **changes):
        """Start `serve` or `gateway` with the file's settings, in place of any that is running."""
        self.stop_server(name)
        port = self.port if name == "serve" else self.gateway_port
        command = [*program, name, "--port", port, "--workers", 1, *words]
        self.servers[name] = self.enter_context(ExitStack())
        url, log = f"http://127.0.0.1:{port}/", self.folder / f"{name}.log"
        self.servers[name].enter_context(serving(command, url, log, self.written | changes))

    def stop_server(self, name):
        if name in self.servers:
            self.servers.pop(name).close()

    def doctor(self, *words, expect=0, **options):
        """The verdicts that do not pass, as text."""
        words = ("doctor", "--env-file", self.env_file, "--json", *words)
        ended = self.filestore(*words, expect=expect, **dict.fromkeys(self.settings), **options)
        assert ended.summary["well"] == (ended.status == 0)
        return "\n".join(
            f"{each['status']} {each['check']}: {each['message']} {each['fix'] or ''}"
            for each in ended.records
            if each["status"] not in ("ok", "note")
        )


def contents(*folders):
    """Each file's bytes and time, to show that nothing was changed."""
    paths = (path for folder in folders for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


@pytest.fixture
def new_site(tmp_path):
    with NewSite(tmp_path) as made:
        yield made
