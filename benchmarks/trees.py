"""Working copies of 5,000 files of 40 kB, and start-up, as whole commands."""

import os
import sys
from pathlib import Path
from statistics import median

from benchmarks.auditing import audit_beside_rocfl
from benchmarks.measuring import FILESTORE, alternate, compare, row, run, spread
from benchmarks.peers import ROCFL, rocfl_root, rocfl_store
from filestore import Store


def working_copy(folder: Path) -> None:
    source, work = folder / "source", folder / "ours0"
    for number in range(5000):
        (source / str(number // 100)).mkdir(parents=True, exist_ok=True)
        (source / f"{number // 100}/{number}.tif").write_bytes(os.urandom(40_000))

    def filestore(*words: object, store: int = 0) -> None:
        run(FILESTORE, *words, settings={"REPOSITORY_FILESTORE": folder / f"store{store}"})

    def peer(number: int) -> None:
        rocfl_store(rocfl_root(folder / f"ocfl{number}"), "scans", source)
        os.sync()

    seconds = alternate(
        {"ours": lambda number: filestore("import", "scans", source, store=number), ROCFL: peer}
    )
    compare("import of 5,000 files of 40 kB", seconds, ROCFL, at_least=1.1)
    audit_beside_rocfl(
        "audit of those, as one object, cold", folder / "store1", folder / "ocfl1", 1.1
    )

    seconds = alternate(
        {
            "ours": lambda number: filestore("checkout", "scans", folder / f"ours{number}"),
            "cp -r": lambda number: run("cp", "-r", source, folder / f"copy{number}"),
        }
    )
    compare("checkout of those", seconds, "cp -r", at_most=3)
    Store(folder / "store0").deposit("small", b"")
    seconds = alternate(
        {
            "status": lambda _: filestore("status", work),
            "one-file commit": lambda _: filestore("commit", work),
            "start-up": lambda _: filestore("url", "small"),
        },
        lambda _: (work / "0/0.tif").write_bytes(os.urandom(40_000)),
    )
    for name in ("status", "one-file commit"):
        more = median(seconds[name]) - median(seconds["start-up"])
        figures = spread(seconds[name]), "our start-up", spread(seconds["start-up"])
        row(
            f"{name} in those",
            *figures,
            f"{more:.2f} s more",
            "at most 0.3 s",
            "met" if more <= 0.3 else "missed",
        )


def start_up(folder: Path) -> None:
    Store(folder).deposit("ht722h861h", b"", filename="world.png")
    imports = "import click, json, hashlib, logging"
    seconds = alternate(
        {
            "ours": lambda _: run(
                FILESTORE, "url", "ht722h861h", settings={"REPOSITORY_FILESTORE": folder}
            ),
            imports: lambda _: run(sys.executable, "-c", imports),
        },
        runs=31,
    )
    compare("start-up of `filestore url`", seconds, imports, at_most=1.5)
