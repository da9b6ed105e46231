"""`run --with-metadata` and `rebuild` on a real Fedora 4, at 50 works and at ten times as many."""

import time
from pathlib import Path

from benchmarks.measuring import FILESTORE, MIGRATE, compare, noids, peak_megabytes, run
from devtools.fedora import run_fedora
from devtools.fill import Filler
from devtools.processes import file_server, free_port, local_settings
from filestore.store.address import address_of

_FEWER, _TURTLE = "of 50", {"Content-Type": "text/turtle"}
_COMMANDS = ("run --with-metadata", "rebuild")
_LIST = """<> <http://www.iana.org/assignments/relation/first> <#g> .
<#g> <http://www.openarchives.org/ore/terms/proxyFor> <{}> ."""


def _fill(url: str, count: int) -> Filler:
    """Each work has a title, and the one before as its member."""
    filler, before = Filler(url), url
    for name in noids(count):
        work = f"{url}/{address_of(name)}"
        filler.send("PUT", work, f'<> <http://purl.org/dc/terms/title> "{name}" .', _TURTLE)
        filler.send("PUT", f"{work}/list_source", _LIST.format(before), _TURTLE)
        before = work
    return filler


def more_works(folder: Path) -> None:
    """One run of each, after one that warms Java up."""
    seconds: dict[str, dict[str, list[float]]] = {each: {} for each in _COMMANDS}
    peaks: dict[str, dict[str, list[float]]] = {each: {} for each in _COMMANDS}
    with run_fedora(4, folder / "fedora", in_memory=True) as fedora:
        for number, (name, count) in enumerate(((_FEWER, 50), (_FEWER, 50), ("ours", 500))):
            port = free_port()
            settings = fedora.settings(f"run{number}") | local_settings(folder / f"{number}", port)
            filler = _fill(settings["FEDORA_URL"], count)
            run(FILESTORE, "init", settings=settings)
            with file_server(folder, settings, port):
                for command in _COMMANDS:
                    for place in ("", "/fcr:tombstone") if command == "rebuild" else ():
                        filler.send("DELETE", filler.base + place)
                    started = time.perf_counter()
                    peak = peak_megabytes(folder, MIGRATE, *command.split(), settings=settings)
                    seconds[command][name] = [time.perf_counter() - started]
                    peaks[command][name] = [peak]
    for command in _COMMANDS:
        compare(f"`{command}` of 500 works", seconds[command], _FEWER, at_most=12)
        compare("its memory", peaks[command], _FEWER, at_most=1.5, unit="MB")
