"""Deposits through the library, beside `bagit.make_bag`. Sources are in the page cache."""

import hashlib
import os
import shutil
from functools import partial
from pathlib import Path
from statistics import median

import bagit

from benchmarks.measuring import MIB, alternate, compare, noids
from filestore import Store
from filestore.address import address_of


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
        runs=9,
    )
    compare("deposit 512 MiB", seconds, "copy, make_bag, sync", at_least=1.4)
    slower = max(["sha256 alone", "a synced copy alone"], key=lambda name: median(seconds[name]))
    compare("deposit 512 MiB", seconds, slower, at_most=1.15)


def small_objects(folder: Path) -> None:
    contents = {object_id: os.urandom(16 * 1024) for object_id in noids(2000)}

    def batch(number: int) -> None:
        with Store(folder / f"batch{number}").batch() as depositing:
            for object_id, content in contents.items():
                depositing.deposit(object_id, content, filename="page.tif")

    def each(number: int) -> None:
        store = Store(folder / f"each{number}")
        for object_id, content in contents.items():
            store.deposit(object_id, content, filename="page.tif")

    def peer(is_synced: bool, number: int) -> None:
        for object_id, content in contents.items():
            directory = folder / f"peer-{is_synced}-{number}" / address_of(object_id)
            directory.mkdir(parents=True)
            (directory / "page.tif").write_bytes(content)
            bagit.make_bag(str(directory), checksums=["sha256"])
            if is_synced:
                os.sync()

    name = "make_bag, never synced"
    seconds = alternate({"ours": batch, name: partial(peer, False)})
    compare("2,000 objects of 16 KiB, a durable batch", seconds, name, at_least=1.5)
    name = "make_bag, a sync each"
    seconds = alternate({"ours": each, name: partial(peer, True)})
    compare("the same, each durable on return", seconds, name, at_least=1)
