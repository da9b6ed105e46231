"""`make demo`: an application's calls to a real Fedora 4, before and after its migration."""

import subprocess
import sys
import tempfile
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
    with (
        tempfile.TemporaryDirectory() as name,
        run_fedora(4, Path(name) / "fedora", in_memory=True) as fedora,
    ):
        folder, port, front_port = Path(name), free_port(8000), free_port()
        settings = fedora.settings("prod") | local_settings(folder / "store", port)
        direct, front = settings["FEDORA_URL"], through(front_port, settings["FEDORA_URL"])
        print("Playing the calls that a real Sufia 7 made. Right is as a plain Fedora answered.")
        is_right = play("It deposits, straight into Fedora", direct, "deposit")
        is_right &= play("It reads, before the migration", direct, "read")
        with gateway(folder, settings, front_port), file_server(folder, settings, port):
            for words in (["run", "--dry-run"], ["run"], ["verify"]):
                print(f"\n$ filestore-migrate {' '.join(words)}", flush=True)
                subprocess.run(
                    [*MIGRATE, *words], env=environment(settings), cwd=folder, check=True
                )
            print()
            play("It reads, with no gateway", direct, "read")
            is_right &= play("It reads, through the gateway", front, "read")
            is_right &= play("It uploads, restores and deletes, through it", front, "change")
            if not is_right:
                sys.exit("The application would have noticed the migration.")
            if sys.stdin.isatty():
                print(
                    f"\nFedora: {front}\n"
                    f"Ours:   http://127.0.0.1:{port}/\n"
                    f"Bags:   {folder / 'store'}"
                )
                print("Look around. Ctrl-C stops the servers and removes everything.", flush=True)
                wait_for_interrupt()


if __name__ == "__main__":
    main()
