"""`filestore replicate` to a directory, which reads back what it sends, beside `rsync -aH`."""

from pathlib import Path

from benchmarks.measuring import FILESTORE, alternate, compare, cool, run, small_store
from benchmarks.peers import rsync
from filestore import Store

_RSYNC = "rsync -aH"


def first_replication(folder: Path) -> None:
    root = small_store(folder / "store", 3000)
    settings = {"REPOSITORY_FILESTORE": root}
    seconds = alternate(
        {
            "ours": lambda n: run(FILESTORE, "replicate", folder / f"ours{n}", settings=settings),
            _RSYNC: lambda n: rsync(root, folder / f"rsync{n}"),
        },
        lambda _: cool(root),
    )
    compare("first replication of 3,000 objects of 16 KiB, cold", seconds, _RSYNC, at_least=1)


def one_change(folder: Path) -> None:
    root, replica = small_store(folder / "store", 30_000, size=100), folder / "replica"
    settings = {"REPOSITORY_FILESTORE": root}
    run(FILESTORE, "replicate", replica, settings=settings)
    run("cp", "-al", root, folder / "rsync")  # as good as a first rsync, and much quicker
    seconds = alternate(
        {
            "ours": lambda _: run(FILESTORE, "replicate", replica, "--changed", settings=settings),
            _RSYNC: lambda _: rsync(root, folder / "rsync"),
        },
        lambda number: Store(root).deposit("changing", bytes([number]), filename="page.tif"),
        runs=3,
    )
    compare("`replicate --changed`, one change among 30,000", seconds, _RSYNC, at_least=20)
