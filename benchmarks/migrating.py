"""Migrations of 60 FileSets from a real Fedora 4, as whole commands, each of a new container."""

import sys
from itertools import count
from pathlib import Path

import requests

from benchmarks.measuring import FILESTORE, MIGRATE, Contender, alternate, compare, run
from devtools.fedora import RunningFedora, run_fedora
from devtools.fill import Filler
from devtools.processes import PROJECT, file_server, free_port, local_settings

_FILE_SETS = 60
_CALLS = "Fedora's calls alone, writes in turn"


def fill(url: str, file_sets: int) -> None:
    Filler(url, seed=url).ordinary(file_sets)


def back_up(fedora: RunningFedora, directory: Path) -> None:
    directory.mkdir()
    requests.post(f"{fedora.rest}/fcr:backup", str(directory), timeout=3600).raise_for_status()


def migrations(folder: Path) -> None:
    port, containers = free_port(), count()
    settings = local_settings(folder / "store", port)
    run(FILESTORE, "init", settings=settings)
    with run_fedora(4, folder / "fedora") as fedora, file_server(folder, settings, port):

        def refill(_: int) -> None:
            settings.update(fedora.settings(f"run{next(containers)}"))
            fill(settings["FEDORA_URL"], _FILE_SETS)

        def plain(_: int) -> None:
            module = "benchmarks.plain_migration"
            run(sys.executable, "-m", module, settings["FEDORA_URL"], cwd=PROJECT)

        def from_backup(number: int) -> None:
            store = {"REPOSITORY_FILESTORE": folder / f"rescued{number}"}
            run(MIGRATE, "from-backup", folder / "backup", settings=store, cwd=folder)

        refill(0)
        back_up(fedora, folder / "backup")
        contenders: dict[str, Contender] = {
            "ours": lambda _: run(MIGRATE, "run", settings=settings, cwd=folder),
            _CALLS: plain,
        }
        # Java's compiler takes a whole core for the first few hundred FileSets, which a real
        # migration soon leaves behind. So two rounds are dropped.
        alternate(contenders, refill, runs=2)
        # Fedora slows as it fills, so each contender goes first equally often.
        seconds = alternate(contenders, refill, runs=6)
    compare("live migration of 60 FileSets", seconds, _CALLS, at_least=0.85)
    seconds |= alternate({"ours": from_backup})
    compare("from-backup of 60 FileSets", seconds, _CALLS)
