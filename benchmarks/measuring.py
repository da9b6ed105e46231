"""Timing contenders in turn, and reporting them as ratios."""

import os
import random
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import median

from devtools.processes import environment
from filestore import Store

RUNS = 5
MIB = 2**20
#: The larger store of the parts on growth. Many more take over five minutes to deposit.
OBJECTS = int(os.environ.get("OBJECTS") or 30_000)
FILESTORE = str(Path(sys.executable).with_name("filestore"))
MIGRATE = f"{FILESTORE}-migrate"
_DROP_CACHES = Path("/proc/sys/vm/drop_caches")
#: Given the run's number, it does the work once.
Contender = Callable[[int], object]


def alternate(
    contenders: Mapping[str, Contender], prepare: Contender | None = None, runs: int = RUNS
) -> dict[str, list[float]]:
    """Seconds for each run. The order rotates, and each starts with nothing left to write back."""
    names = list(contenders)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for number in range(runs):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            if prepare:
                prepare(number)
            os.sync()
            started = time.perf_counter()
            contenders[name](number)
            seconds[name].append(time.perf_counter() - started)
    return seconds


def spread(values: Sequence[float], unit: str = "s") -> str:
    def short(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    extremes = f" ({short(min(values))}-{short(max(values))})" if len(values) > 1 else ""
    return f"{short(median(values))} {unit}{extremes}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare(
    work: str,
    results: Mapping[str, Sequence[float]],
    peer: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    unit: str = "s",
) -> None:
    """`at_least` is a target for how many times as fast we are; `at_most` for our relative cost."""
    ours, theirs = results["ours"], results[peer]
    ratio = median(ours) / median(theirs)
    if at_most:
        verdict = (
            f"{ratio:.2f} times",
            f"at most {at_most}",
            "met" if ratio <= at_most else "missed",
        )
    else:
        ratio = ratio if unit.endswith("/s") else 1 / ratio
        met = "" if not at_least else "met" if ratio >= at_least else "missed"
        verdict = f"{ratio:.2f} as fast", (at_least and f"at least {at_least}") or "", met
    row(work, spread(ours, unit), peer, spread(theirs, unit), *verdict)


def run(
    *command: object, settings: Mapping[str, object] | None = None, cwd: Path | None = None
) -> None:
    words = list(map(str, command))
    subprocess.run(
        words, env=environment(settings or {}), cwd=cwd, stdout=subprocess.DEVNULL, check=True
    )


def peak_megabytes(folder: Path, *command: object, settings: Mapping[str, object]) -> float:
    """The largest resident size of the command, or of any of its workers."""
    report = folder / "peak"
    run(
        sys.executable,
        Path(__file__).parent.parent / "devtools/peak.py",
        report,
        *command,
        settings=settings,
        cwd=folder,
    )
    return int(report.read_text()) / 10**6


def noids(count: int, seed: object = 1) -> list[str]:
    dice = random.Random(str(seed))
    return ["".join(dice.choices("0123456789bcdfghjkmnpqrstvwxz", k=10)) for _ in range(count)]


def small_store(root: Path, count: int, size: int = 16 * 1024) -> Path:
    with Store(root).batch() as batch:
        for object_id in noids(count):
            batch.deposit(object_id, os.urandom(size), filename="page.tif")
    return root


def cool(*roots: Path) -> None:
    """Only root can make the kernel forget directories too; others drop the files' contents."""
    os.sync()
    if os.access(_DROP_CACHES, os.W_OK):
        _DROP_CACHES.write_text("3")
        # The programs themselves are not what is measured.
        for command in ("audit", "replicate"):
            run(FILESTORE, command, "--help")
        run(sys.executable, "-c", "import multiprocessing.pool, concurrent.futures.process")
        return
    for path in (each for root in roots for each in root.rglob("*") if each.is_file()):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
