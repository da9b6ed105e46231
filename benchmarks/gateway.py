"""Through the gateway, beside the same calls straight to a real Fedora 4."""

import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median

import requests

from benchmarks.measuring import MIB, RUNS, alternate, compare, row, run, spread
from devtools.fedora import run_fedora
from devtools.processes import free_port, gateway, local_settings, through
from devtools.replay import SUFIA, replay
from filestore.reconcile import marks
from filestore.store.root import Root

_ALONE = "Fedora alone"


@dataclass(frozen=True)
class _Front:
    url: str
    master: int
    root: Root

    def cpu_seconds(self) -> float:
        workers = Path(f"/proc/{self.master}/task/{self.master}/children").read_text().split()
        stats = (
            Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in workers
        )
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


@contextmanager
def _in_front(folder: Path, fedora_url: str) -> Iterator[_Front]:
    folder.mkdir()
    port, settings = free_port(), local_settings(folder / "store", free_port())
    with gateway(folder, settings | {"FEDORA_URL": fedora_url}, port) as process:
        root = Root(str(folder / "store"))
        yield _Front(through(port, fedora_url), process.pid, root)


def application(folder: Path) -> None:
    """Sufia's calls from one client and from eight, and the CPU for a read that is passed on."""
    with run_fedora(4, folder / "fedora") as fedora, ProcessPoolExecutor(8) as clients:
        bases = {"ours": f"{fedora.rest}/ours", _ALONE: f"{fedora.rest}/alone"}
        for base in bases.values():
            requests.put(base, timeout=60).raise_for_status()
        with _in_front(folder / "front", bases["ours"]) as front:
            # Each play has ids of its own, in a container of its own.
            prefixes = (f"{chr(97 + number // 10)}{number % 10}" for number in count())
            answered: list[float] = []

            def play(side: str, at_once: int, _: int) -> None:
                base, started = front.url if side == "ours" else bases[side], time.perf_counter()
                names = [next(prefixes) for _ in range(at_once)]
                for wrong in clients.map(partial(_play, base), names):
                    if wrong:
                        raise RuntimeError(wrong[0])
                if side == "ours":
                    answered.append(time.perf_counter() - started)
                    while marks.backlog(front.root).count:
                        time.sleep(0.01)

            # Java's compiler needs a round. Fedora 4 refuses all but one of the first users
            # of an RDF type, so the round begins with one client.
            play(_ALONE, 1, 0)
            alternate({side: partial(play, side, 2) for side in bases}, runs=1)
            for at_once, runs in ((1, RUNS), (8, 3)):
                answered.clear()
                seconds = alternate(
                    {side: partial(play, side, at_once) for side in bases}, runs=runs
                )
                work = f"Sufia's 1,906 calls, {at_once} at once"
                compare(
                    f"{work}, until the last answer",
                    seconds | {"ours": answered},
                    _ALONE,
                    at_most=1.3,
                )
                compare(f"{work}, until every bag is current", seconds, _ALONE, at_most=1.3)
            _relayed_reads(front)


def _play(base: str, prefix: str) -> list[str]:
    return replay(SUFIA, f"{base}/{prefix}", prefix=prefix).wrong


def _relayed_reads(front: _Front, reads: int = 1000) -> None:
    """The workers' CPU time for a GET of a FileSet that the store has."""
    url = f"{front.url}/ab/12/cd/34/ab12cd34e"
    milliseconds = []
    with requests.Session() as session:
        session.trust_env = False
        session.put(url).raise_for_status()
        page = {"Content-Type": "image/png"}
        session.put(f"{url}/content", b"pixels", headers=page).raise_for_status()
        for _ in range(RUNS):
            before = front.cpu_seconds()
            for _ in range(reads):
                session.get(url).raise_for_status()
            milliseconds.append((front.cpu_seconds() - before) / reads * 1000)
    verdict = "met" if median(milliseconds) <= 0.5 else "missed"
    row(
        "our CPU for a read that we pass on",
        spread(milliseconds, "ms"),
        *[""] * 3,
        "at most 0.5",
        verdict,
    )


def large_file(folder: Path) -> None:
    """Fedora keeps equal bytes once, so each upload differs. Neither reads from a cold disk."""
    source = folder / "film.bin"
    source.write_bytes(os.urandom(512 * MIB))

    def change(_: int) -> None:
        with source.open("r+b") as file:
            file.write(os.urandom(16))

    with (
        run_fedora(4, folder / "fedora") as fedora,
        _in_front(folder / "front", f"{fedora.rest}/ours") as front,
    ):
        urls = {"ours": front.url, _ALONE: f"{fedora.rest}/alone"}

        def up(url: str, number: int) -> None:
            run(
                "curl", "-fsS", "-T", source, "-H", "Content-Type: video/mp4", f"{url}/film{number}"
            )
            os.sync()

        def down(url: str, _: int) -> None:
            run("curl", "-fsS", f"{url}/film0")

        seconds = alternate({side: partial(up, url) for side, url in urls.items()}, change)
        compare("512 MiB up through the gateway", seconds, _ALONE, at_least=1)
        contenders = {side: partial(down, url) for side, url in urls.items()}
        alternate(contenders, runs=1)
        compare("512 MiB down, checked", alternate(contenders), _ALONE, at_least=1)
