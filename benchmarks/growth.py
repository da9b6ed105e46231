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
    MIGRATE,
    RUNS,
    alternate,
    compare,
    noids,
    peak_megabytes,
    row,
    run,
)
from benchmarks.migrating import back_up, fill
from devtools.fedora import run_fedora
from devtools.old_stores import write_legacy_store, write_snapshot
from devtools.processes import file_server, free_port, local_settings
from filestore import Store
from filestore.address import address_of

_CALLS = 200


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
            stores[name].deposit(object_id, os.urandom(1000), filename="a.tif")

    def lookup(name: str, _: int) -> None:
        for object_id in dice.choices(existing[name], k=10 * _CALLS):
            stores[name].version(object_id)

    def download(name: str, _: int) -> None:
        with closing(http.client.HTTPConnection("127.0.0.1", ports[name])) as connection:
            for object_id in dice.choices(existing[name], k=_CALLS):
                connection.request("GET", f"/binaries/{address_of(object_id)}/data/a.tif")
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


def more_objects(folder: Path) -> None:
    ids = {"among 10,000": noids(10_000), "ours": noids(100_000)}
    roots = {name: folder / str(len(each)) for name, each in ids.items()}
    for name, root in roots.items():
        with Store(root).batch() as batch:
            for object_id in ids[name]:
                batch.deposit(object_id, os.urandom(1000), filename="a.tif")
    inodes, space = (
        int(subprocess.check_output(["du", "-s", option, roots["ours"]]).split()[0]) / 100_000
        for option in ("--inodes", "-k")
    )
    row("one object of 1 kB among 100,000", f"{inodes:.1f} inodes, {space:.1f} KiB", *[""] * 5)
    _compare_operations(
        "among 100,000 objects", roots, ids, dict.fromkeys(ids, noids(RUNS * _CALLS, "new"))
    )
    for command in ("audit", "replicate"):
        peaks = {}
        for name, root in roots.items():
            words = [command, f"{root}-replica"] if command == "replicate" else [command]
            peaks[name] = [
                peak_megabytes(folder, FILESTORE, *words, settings={"REPOSITORY_FILESTORE": root})
            ]
        compare(f"memory of {command} among 100,000", peaks, "among 10,000", at_most=1.5, unit="MB")


def more_versions(folder: Path) -> None:
    # Each short history takes one deposit, so that it stays short.
    short, store = noids(RUNS * 20), Store(folder / "store")
    for object_id in short * 10 + ["long"] * 1000:
        store.deposit(object_id, os.urandom(1000), filename="a.tif")
    roots = dict.fromkeys(["with 10", "ours"], folder / "store")
    existing = {"with 10": short[:1], "ours": ["long"]}
    _compare_operations(
        "with 1,000 versions", roots, existing, {"with 10": short, "ours": ["long"] * len(short)}
    )


def _compare_sources(folder: Path, command: str, count: int) -> None:
    sources = {
        f"of {count:,}": folder / f"{command}-{count}",
        "ours": folder / f"{command}-{10 * count}",
    }
    peaks: dict[str, list[float]] = {name: [] for name in sources}

    def rescue(name: str, number: int) -> None:
        store = {"REPOSITORY_FILESTORE": f"{sources[name]}-store{number}"}
        peaks[name].append(peak_megabytes(folder, MIGRATE, command, sources[name], settings=store))

    seconds = alternate({name: partial(rescue, name) for name in sources})
    compare(f"{command} of {10 * count:,} objects", seconds, f"of {count:,}", at_most=12)
    compare("its memory", peaks, f"of {count:,}", at_most=1.5, unit="MB")


def larger_sources(folder: Path) -> None:
    for count in (300, 3000):
        write_legacy_store(folder / f"from-foxml-{count}", count)
        for number in range(1, count + 1):
            write_snapshot(
                folder / f"from-boar-{count}", number, f"session{number}", {"a": b"%d" % number}
            )
    _compare_sources(folder, "from-foxml", 300)
    _compare_sources(folder, "from-boar", 300)
    peaks = {}
    for name, count in (("of 50", 50), ("ours", 500)):
        port = free_port()
        with run_fedora(4, folder / f"fedora{count}") as fedora:
            settings = fedora.settings("prod") | local_settings(folder / f"live{count}", port)
            fill(settings["FEDORA_URL"], count)
            back_up(fedora, folder / f"from-backup-{count}")
            run(FILESTORE, "init", settings=settings)
            with file_server(folder, settings, port):
                peaks[name] = [peak_megabytes(folder, MIGRATE, "run", settings=settings)]
    _compare_sources(folder, "from-backup", 50)
    compare("memory of a live migration of 500", peaks, "of 50", at_most=1.5, unit="MB")
