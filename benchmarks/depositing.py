"""Deposits through the library, beside `bagit.make_bag`. Sources are in the page cache."""

import hashlib
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import bagit

from benchmarks.measuring import MIB, alternate, compare, noids
from filestore import Store
from filestore.parallel import cores
from filestore.store.address import address_of


def large_file(folder: Path) -> None:
    source, out = folder / "film.bin", folder / "out"
    source.write_bytes(os.urandom(512 * MIB))

    def clear(_: int) -> None:
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()

    def peer(_: int) -> None:
        shutil.copy(source, out)
        bagit.make_bag(str(out), checksums=["sha256"])
        os.sync()

    def hash_alone(_: int) -> None:
        digest = hashlib.sha256()
        with source.open("rb", buffering=0) as file:
            while chunk := file.read(MIB):
                digest.update(chunk)

    def copy_alone(_: int) -> None:
        shutil.copy(source, out)
        os.sync()

    seconds = alternate(
        {
            "ours": lambda _: Store(out).deposit("film", source),
            "copy, make_bag, sync": peer,
            "sha256 alone": hash_alone,
            "a synced copy alone": copy_alone,
        },
        clear,
    )
    compare("deposit 512 MiB", seconds, "copy, make_bag, sync", at_least=1.4)
    slower = max(["sha256 alone", "a synced copy alone"], key=lambda name: median(seconds[name]))
    compare("deposit 512 MiB", seconds, slower, at_most=1.15)


def _make_bags(directory: Path, contents: list[tuple[str, bytes]]) -> None:
    for object_id, content in contents:
        (bag := directory / address_of(object_id)).mkdir(parents=True)
        (bag / "page.tif").write_bytes(content)
        bagit.make_bag(str(bag), checksums=["sha256"])


def small_objects(folder: Path) -> None:
    contents = [(object_id, os.urandom(16 * 1024)) for object_id in noids(3000)]

    def batch(number: int) -> None:
        with Store(folder / f"batch{number}").batch() as depositing:
            for object_id, content in contents:
                depositing.deposit(object_id, content, filename="page.tif")

    def peer(number: int) -> None:
        shares = [contents[start :: cores()] for start in range(cores())]
        with ProcessPoolExecutor(cores()) as pool:
            list(pool.map(partial(_make_bags, folder / f"peer{number}"), shares))
        os.sync()

    name = "bagit-python on all cores"
    seconds = alternate({"ours": batch, name: peer})
    compare("a batch of 3,000 objects of 16 KiB", seconds, name, at_least=1.2)


def each_durable(folder: Path) -> None:
    contents = [(object_id, os.urandom(16 * 1024)) for object_id in noids(500)]

    def each(number: int) -> None:
        store = Store(folder / f"each{number}")
        for object_id, content in contents:
            store.deposit(object_id, content, filename="page.tif")

    def peer(number: int) -> None:
        for one in contents:
            _make_bags(folder / f"peer{number}", [one])
            os.sync()

    name = "bagit-python, a sync each"
    compare(
        "500 such, each durable on return", alternate({"ours": each, name: peer}), name, at_least=1
    )
