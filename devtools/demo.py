"""`make demo`: an application's calls to a real Fedora 4, before and after its migration.

At the end that Fedora is lost, and an empty one is filled from the bags alone.
"""

import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from devtools.fedora import missing_tools, run_fedora
from devtools.processes import (
    MIGRATE,
    environment,
    file_server,
    free_port,
    gateway,
    local_settings,
    through,
    wait_for_interrupt,
)
from devtools.replay import SUFIA, replay


def play(what: str, container: str, *parts: str) -> bool:
    score = replay(SUFIA, container, *parts)
    print(f"{what}: {score.right:,} of {score.calls:,} answers are right.", flush=True)
    return not score.wrong


def main() -> None:
    if missing := missing_tools():
        sys.exit(f"The demonstration needs {' and '.join(missing)}. Install Java 17 and Maven.")
    print("Starting Fedora 4.7.5 ...", flush=True)
    with tempfile.TemporaryDirectory() as name, ExitStack() as servers:
        folder, port, front_port = Path(name), free_port(8000), free_port()
        fedora_port, first_fedora = free_port(), servers.enter_context(ExitStack())
        fedora = first_fedora.enter_context(
            run_fedora(4, folder / "first", fedora_port, in_memory=True)
        )
        settings = fedora.settings("prod") | local_settings(folder / "store", port)
        direct, front = settings["FEDORA_URL"], through(front_port, settings["FEDORA_URL"])

        def migrate(*words: str) -> None:
            print(f"\n$ filestore-migrate {' '.join(words)}", flush=True)
            subprocess.run([*MIGRATE, *words], env=environment(settings), cwd=folder, check=True)
            print()

        print("Playing the calls that a real Sufia 7 made. Right is as a plain Fedora answered.")
        is_right = play("It deposits, straight into Fedora", direct, "deposit")
        is_right &= play("It reads, before the migration", direct, "read")
        servers.enter_context(gateway(folder, settings, front_port))
        servers.enter_context(file_server(folder, settings, port))
        migrate("run", "--with-metadata", "--dry-run")
        migrate("run", "--with-metadata")
        play("It reads, with no gateway", direct, "read")
        is_right &= play("It reads, through the gateway", front, "read")
        is_right &= play("It uploads, restores and deletes, through it", front, "change")
        migrate("verify")

        print("Now Fedora is lost, with no backup. Starting an empty one ...", flush=True)
        first_fedora.close()
        shutil.rmtree(folder / "first")
        servers.enter_context(run_fedora(4, folder / "second", fedora_port, in_memory=True))
        migrate("rebuild")
        is_right &= play("It reads, from the Fedora that the bags have filled", front, "read")
        if not is_right:
            sys.exit("The application would have noticed.")
        if sys.stdin.isatty():
            print(
                f"\nFedora: {front}\nOurs:   http://127.0.0.1:{port}/\nBags:   {folder / 'store'}"
            )
            print("Look around. Ctrl-C stops the servers and removes everything.", flush=True)
            wait_for_interrupt()


if __name__ == "__main__":
    main()
