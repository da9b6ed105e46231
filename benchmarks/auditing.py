"""`filestore audit` beside `rocfl validate` on the same files: whole commands, on a cold cache."""

import os
from pathlib import Path

from benchmarks.measuring import FILESTORE, MIB, alternate, compare, cool, run, small_store
from benchmarks.peers import rocfl, rocfl_root, rocfl_store

PEER = "rocfl validate"


def audit_beside_rocfl(work: str, root: Path, ocfl: Path, target: float | None) -> None:
    def prepare(_: int) -> None:
        cool(root, ocfl)
        rocfl(ocfl, "--version")

    seconds = alternate(
        {
            "ours": lambda _: run(FILESTORE, "audit", settings={"REPOSITORY_FILESTORE": root}),
            PEER: lambda _: rocfl(ocfl, "validate"),
        },
        prepare,
    )
    compare(work, seconds, PEER, at_least=target)


def _both(folder: Path, count: int, size: int) -> tuple[Path, Path]:
    root, ocfl = small_store(folder / "store", count, size), rocfl_root(folder / "ocfl")
    for file in root.glob("??/??/??/??/*/data/*"):
        rocfl_store(ocfl, file.parent.parent.name, file)
    os.sync()
    return root, ocfl


def small_objects(folder: Path) -> None:
    audit_beside_rocfl(
        "audit of 3,000 objects of 16 KiB, cold", *_both(folder, 3000, 16 * 1024), 1.1
    )


def large_objects(folder: Path) -> None:
    audit_beside_rocfl("audit of 4 objects of 256 MiB, cold", *_both(folder, 4, 256 * MIB), None)
