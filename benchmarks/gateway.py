"""Through the gateway, beside the same calls straight to a real Fedora 4."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.measuring import MIB, alternate, compare, run
from devtools.fedora import run_fedora
from devtools.processes import free_port, gateway, local_settings, through
from devtools.replay import SUFIA, replay

_ALONE = "Fedora alone"


@contextmanager
def _in_front(folder: Path, fedora_url: str) -> Iterator[str]:
    folder.mkdir()
    port, settings = free_port(), local_settings(folder / "store", free_port())
    with gateway(folder, settings | {"FEDORA_URL": fedora_url}, port):
        yield through(port, fedora_url)


def application(folder: Path) -> None:
    """The recording has the same ids each time, so each run has a store and gateway of its own."""
    urls, names = {}, count()
    with run_fedora(4, folder / "fedora") as fedora, ExitStack() as gateways:

        def prepare(_: int) -> None:
            gateways.close()
            urls[_ALONE] = f"{fedora.rest}/{(name := f'run{next(names)}')}"
            urls["ours"] = gateways.enter_context(_in_front(folder / name, urls[_ALONE]))

        def play(side: str, _: int) -> None:
            if wrong := replay(SUFIA, urls[side]).wrong:
                raise RuntimeError(wrong[0])

        contenders = {side: partial(play, side) for side in ("ours", _ALONE)}
        alternate(contenders, prepare, runs=1)  # Java's compiler needs a round
        seconds = alternate(contenders, prepare)
    compare("Sufia's 1,906 calls through the gateway", seconds, _ALONE, at_most=1.4)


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
        urls = {"ours": front, _ALONE: f"{fedora.rest}/alone"}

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
