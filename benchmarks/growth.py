"""The same work in a small store and in one that is ten or a hundred times as large."""

import http.client
import os
import random
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from benchmarks.measuring import (
    FILESTORE,
    OBJECTS,
    RUNS,
    alternate,
    compare,
    noids,
    peak_megabytes,
    row,
    small_store,
)
from devtools.processes import file_server, free_port
from filestore import Store
from filestore.store.address import address_of

_CALLS = 200
_FEWER = f"among {OBJECTS // 10:,}"
_COUNTS = {_FEWER: OBJECTS // 10, "ours": OBJECTS}


def _compare_operations(
    label: str,
    roots: Mapping[str, Path],
    existing: Mapping[str, Sequence[str]],
    targets: Mapping[str, Sequence[str]],
) -> None:
    """Deposits go to `targets` in turn; lookups and downloads pick among `existing`."""
    dice, peer = random.Random(1), next(name for name in roots if name != "ours")
    stores, ports = (
        {name: Store(root) for name, root in roots.items()},
        {name: free_port() for name in roots},
    )

    def deposit(name: str, number: int) -> None:
        share = len(targets[name]) // RUNS
        for object_id in targets[name][number * share : (number + 1) * share]:
            stores[name].deposit(object_id, os.urandom(1000), filename="page.tif")

    def lookup(name: str, _: int) -> None:
        for object_id in dice.choices(existing[name], k=10 * _CALLS):
            stores[name].version(object_id)

    def download(name: str, _: int) -> None:
        with closing(http.client.HTTPConnection("127.0.0.1", ports[name])) as connection:
            for object_id in dice.choices(existing[name], k=_CALLS):
                connection.request("GET", f"/binaries/{address_of(object_id)}/data/page.tif")
                if len(connection.getresponse().read()) != 1000:
                    raise RuntimeError(f"{object_id} was not served")

    with ExitStack() as servers:
        for name, root in roots.items():
            servers.enter_context(
                file_server(root.parent, {"REPOSITORY_FILESTORE": root}, ports[name])
            )
        operations: list[tuple[Callable[[str, int], None], int]] = [
            (lookup, 10 * _CALLS),
            (download, _CALLS),
            (deposit, len(targets["ours"]) // RUNS),
        ]
        for operation, calls in operations:
            seconds = alternate({name: partial(operation, name) for name in roots})
            each = {
                name: [1000 * value / calls for value in values] for name, values in seconds.items()
            }
            compare(f"a {operation.__name__} {label}", each, peer, at_most=1.3, unit="ms")


def _stores(folder: Path) -> dict[str, Path]:
    return {name: small_store(folder / str(count), count, 1000) for name, count in _COUNTS.items()}


def more_objects(folder: Path) -> None:
    roots, ids = _stores(folder), {name: noids(count) for name, count in _COUNTS.items()}
    inodes, space = (
        int(subprocess.check_output(["du", "-s", option, roots["ours"]]).split()[0]) / OBJECTS
        for option in ("--inodes", "-k")
    )
    row(f"one object of 1 kB among {OBJECTS:,}", f"{inodes:.1f} inodes, {space:.1f} KiB")
    _compare_operations(
        f"among {OBJECTS:,} objects", roots, ids, dict.fromkeys(ids, noids(RUNS * _CALLS, "new"))
    )


def memory(folder: Path) -> None:
    roots = _stores(folder)
    for command in ("audit", "replicate"):
        peaks = {}
        for name, root in roots.items():
            words = [command, f"{root}-replica"] if command == "replicate" else [command]
            peaks[name] = [
                peak_megabytes(folder, FILESTORE, *words, settings={"REPOSITORY_FILESTORE": root})
            ]
        compare(f"memory of {command} among {OBJECTS:,}", peaks, _FEWER, at_most=1.5, unit="MB")


def more_versions(folder: Path) -> None:
    # Each short history takes one deposit, so that it stays short.
    short, store = noids(RUNS * 20), Store(folder / "store")
    for object_id in short * 10 + ["long"] * 1000:
        store.deposit(object_id, os.urandom(1000), filename="page.tif")
    roots = dict.fromkeys(["with 10", "ours"], folder / "store")
    existing = {"with 10": short[:1], "ours": ["long"]}
    _compare_operations(
        "with 1,000 versions", roots, existing, {"with 10": short, "ours": ["long"] * len(short)}
    )
