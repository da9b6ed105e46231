"""`make demo`: start a real Fedora 4, fill it, migrate it, and check the result."""

import hashlib
import subprocess
import sys
import tempfile
from pathlib import Path

import requests

from devtools.fedora import missing_tools, run_fedora
from devtools.fill import Filler
from devtools.processes import (
    MIGRATE,
    environment,
    file_server,
    free_port,
    local_settings,
    wait_for_interrupt,
)


def main() -> None:
    if missing := missing_tools():
        sys.exit(f"The demonstration needs {' and '.join(missing)}. Install Java 17 and Maven.")
    print("Starting Fedora 4.7.5 ...", flush=True)
    with (
        tempfile.TemporaryDirectory() as name,
        run_fedora(4, Path(name) / "fedora", in_memory=True) as fedora,
    ):
        folder, port = Path(name), free_port(8000)
        settings = fedora.settings("prod") | local_settings(folder / "store", port)
        print("Filling it as Sufia would ...", flush=True)
        filler = Filler(settings["FEDORA_URL"])
        filler.ordinary(20)
        filler.awkward()
        with file_server(folder, settings, port):
            for words in (["run", "--dry-run"], ["run"], ["verify"], ["run"]):
                print(f"\n$ filestore-migrate {' '.join(words)}", flush=True)
                subprocess.run(
                    [*MIGRATE, *words], env=environment(settings), cwd=folder, check=True
                )
            for state in filler.states:
                reply = requests.get(state.url, timeout=60)
                if not reply.history or hashlib.sha1(reply.content).hexdigest() != state.sha1:
                    sys.exit(f"{state.url} does not redirect to the bytes that were put in.")
            print(f"\nAll {len(filler.states)} states redirect to the bytes that were put in.")
            if sys.stdin.isatty():
                print(
                    f"Fedora: {filler.states[0].url}\n"
                    f"Ours:   http://127.0.0.1:{port}/\n"
                    f"Bags:   {folder / 'store'}"
                )
                print("Look around. Ctrl-C stops the servers and removes everything.", flush=True)
                wait_for_interrupt()


if __name__ == "__main__":
    main()
