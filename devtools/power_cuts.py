"""Power cuts on filesystem images, while the product works. Needs root.

Each image lies on an outer XFS image, where it is cloned in one step while in use. The clone is
the disk as a cut would have left it, except that it keeps writes which a drive had only cached.
"""

import argparse
import fcntl
import io
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import requests

from devtools.fedora import RunningFedora, run_fedora
from devtools.fill import Filler
from devtools.processes import environment, free_port, gateway, local_settings, through
from filestore import FilestoreError, Store
from filestore.cli import main as run_filestore
from filestore.fs import background_sync, disk
from filestore.store import batch, change_log
from filestore.store.address import address_of
from filestore.store.root import Root

MAKERS = {
    "ext4": "mkfs.ext4 -qF -N 8000",
    "ext4-no-journal": "mkfs.ext4 -qF -N 8000 -O ^has_journal",
    "xfs": "mkfs.xfs -qf",
    "btrfs": "mkfs.btrfs -qf",
}
_FICLONE = 0x40049409
_CUTS_TO_AN_IMAGE = 10
Held = tuple[str, int, bytes]


@dataclass(frozen=True)
class Promises:
    """What had been acknowledged at some moment; and what was begun, and may so be half done."""

    stored: frozenset[Held] = frozenset()
    replicated: frozenset[Held] = frozenset()
    purged: frozenset[str] = frozenset()
    purging: frozenset[str] = frozenset()
    rotten: frozenset[str] = frozenset()


@dataclass
class Tally:
    cuts: int = 0
    checked: int = 0
    during: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)


def filestore(volume: Path, *words: str) -> tuple[object, str]:
    """A command's exit status and output. It runs in this process, for speed."""
    settings = {
        "REPOSITORY_FILESTORE": volume / "store",
        "REPOSITORY_FILESTORE_REPLICAS": volume / "replica",
        "REPOSITORY_FILESTORE_INDEX": volume.with_suffix(".sqlite"),
    }
    status: object = None
    with (
        mock.patch.dict(os.environ, environment(settings), clear=True),
        mock.patch.object(sys, "argv", ["filestore", *words]),
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(output),
    ):
        try:
            run_filestore()
        except SystemExit as ended:
            status = ended.code
    return status, output.getvalue()


class Work:
    """One thing at a time, so that no writer's sync can stand in for another's."""

    def __init__(self, volume: Path, dice: random.Random) -> None:
        self._volume, self._dice, self._store = volume, dice, Store(volume / "store")
        self.promises = Promises()
        self._binaries: dict[str, str] = {}
        self.steps: list[Callable[[], None]] = [self.deposit, self.deposit, self.batch]
        self.steps += [self.replicate, self.repair, self.purge]
        self._run("init")
        self.replicate()

    def _run(self, *words: str) -> None:
        status, output = filestore(self._volume, *words)
        assert status == 0, output

    def _content(self) -> bytes:
        return self._dice.randbytes(self._dice.choice([10, 5000, 300_000]))

    def _live(self, held: frozenset[Held]) -> list[Held]:
        return sorted(each for each in held if each[0] not in self.promises.purging)

    def _new_id(self) -> str:
        return self._dice.randbytes(5).hex()

    def _acknowledge(self, *held: Held) -> None:
        self.promises = replace(self.promises, stored=self.promises.stored | {*held})

    def deposit(self) -> None:
        old = [each[0] for each in self._live(self.promises.stored)]
        old = [each for each in old if each not in self._binaries]
        object_id = self._dice.choice(old) if old and self._dice.random() < 0.5 else self._new_id()
        data = self._content()
        self._acknowledge((object_id, self._store.deposit(object_id, data).number, data))

    @contextmanager
    def uploading(self, fedora: RunningFedora, logs: Path) -> Iterator[None]:
        """Inside, uploads through a gateway are among the steps. Fedora's power is not cut."""
        container, port = f"cuts-{os.urandom(4).hex()}", free_port()
        settings = local_settings(self._volume / "store", free_port()) | fedora.settings(container)
        filler = Filler(settings["FEDORA_URL"], container, fedora.auth)

        def upload() -> None:
            old = sorted(self._binaries.keys() - self.promises.purging)
            is_new = not old or self._dice.random() < 0.5
            object_id, data = (
                self._new_id()[:9] if is_new else self._dice.choice(old),
                self._content(),
            )
            if is_new:
                self._binaries[object_id] = f"{filler.file_set(object_id)}/files/{uuid.uuid4()}"
            url, headers = through(port, self._binaries[object_id]), {"Content-Type": "image/png"}
            requests.put(
                url, data, headers=headers, auth=fedora.auth, timeout=60
            ).raise_for_status()
            self._acknowledge((object_id, self._store.version(object_id).number, data))

        with gateway(logs, settings, port, "--workers", 1):
            self.steps += [upload, upload]
            yield

    def batch(self) -> None:
        held = [(self._new_id(), 1, self._content()) for _ in range(self._dice.choice([2, 5]))]
        with self._store.batch() as depositing:
            for object_id, _, data in held:
                depositing.deposit(object_id, data)
        self._acknowledge(*held)

    def replicate(self) -> None:
        self._run("replicate", "--workers", "1", *self._dice.choice([[], ["--changed"]]))
        self.promises = replace(self.promises, replicated=self.promises.stored)

    def repair(self) -> None:
        if not (candidates := self._live(self.promises.replicated)):
            self.replicate()
            return
        object_id, number, _ = self._dice.choice(candidates)
        self.promises = replace(self.promises, rotten=frozenset([object_id]))
        path = self._store.version(object_id, number).file().path
        bag = self._volume / "store" / address_of(object_id) / f"versions/{number}"
        with (bag / path).open("r+b", buffering=0) as file:
            file.write(b"rot")
            os.fsync(file.fileno())
        self._run("audit", "--repair", object_id)
        self.promises = replace(self.promises, rotten=frozenset())

    def purge(self) -> None:
        if not (candidates := self._live(self.promises.stored)):
            self.deposit()
            return
        object_id = self._dice.choice(candidates)[0]
        self.promises = replace(self.promises, purging=self.promises.purging | {object_id})
        self._run("purge", object_id, "--yes", "--replicas")
        self.promises = replace(self.promises, purged=self.promises.purging)


def faults_in(volume: Path, promises: Promises) -> Iterator[str]:
    """Use the store again, as its owner would after a cut, and see what is not as promised."""
    root = Root(str(volume / "store"))
    # The cut may have torn the last record, which sends a reader to look at every object.
    log = Path(change_log.path_of(root))
    named = set(log.read_text().split()) if log.exists() else set()
    yield from (f"{each} is not in the change log" for each in {*root.addresses()} - named)
    for object_id in promises.rotten:
        filestore(volume, "audit", "--repair", object_id)
    for place, held in (("store", promises.stored), ("replica", promises.replicated)):
        store = Store(volume / place)
        with store.batch():  # the first write sweeps the staging area
            pass
        for object_id, number, data in held:
            try:
                if object_id not in promises.purging:
                    with store.open(object_id, version=number) as file:
                        if file.read() != data:
                            yield f"version {number} of {object_id} has changed in the {place}"
            except FilestoreError as error:
                yield f"version {number} of {object_id} is lost from the {place}: {error}"
        for object_id in promises.purged:
            left = [each.name for each in (volume / place / address_of(object_id)).glob("*")]
            if left != ["tombstone.json"]:
                yield f"{object_id} was purged, but the {place} has {left}"
    for object_id in promises.purging - promises.purged:
        yield from _failure(volume, "purge", object_id, "--yes", "--replicas")
    yield from _failure(volume, "audit", "--repair", "--workers", "1")
    yield from _failure(volume, "replicate", "--changed", "--workers", "1")
    yield from _failure(volume, "audit", "--all-copies", "--repair", "--workers", "1")


def _failure(volume: Path, *words: str) -> Iterator[str]:
    status, output = filestore(volume, *words)
    if status:
        yield f"`{' '.join(words)}` failed afterwards: {output}"


@contextmanager
def mounted(image: Path) -> Iterator[Path]:
    folder = image.with_name("mounted")  # always the same, since a store knows its replica by path
    folder.mkdir(exist_ok=True)
    subprocess.run(["mount", "-o", "loop", image, folder], check=True)
    try:
        assert folder.is_mount()
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)
        for index in image.parent.glob("mounted.sqlite*"):
            index.unlink()


def _make_image(path: Path, kind: str, mebibytes: int) -> Path:
    with path.open("xb") as file:
        file.truncate(mebibytes * 2**20)
    subprocess.run([*MAKERS[kind].split(), path], check=True, capture_output=True)
    return path


class Bench:
    """One image, and the cuts that were made on it."""

    def __init__(self, image: Path, work: Work, dice: random.Random) -> None:
        self._image, self._work, self._dice = image, work, dice
        self._seconds: dict[str, float] = {}
        self.cuts: dict[Path, Promises] = {}

    def cut_once(self) -> str:
        """In the course of one step, or just as it has been acknowledged. Returns its name."""
        for step in self._dice.choices(self._work.steps, k=self._dice.randrange(1, 4)):
            started = time.monotonic()
            step()
            self._seconds[step.__name__] = time.monotonic() - started
        step = self._dice.choice(self._work.steps)
        if self._dice.random() < 0.4:
            step()
            self._cut()
        else:
            delay = self._dice.random() * self._seconds.get(step.__name__, 0.02)
            timer = threading.Timer(delay, self._cut)
            timer.start()
            step()
            timer.join()
        return step.__name__

    def _cut(self) -> None:
        clone = self._image.with_name(f"{self._image.stem}-{len(self.cuts)}.img")
        with self._image.open("rb") as source, clone.open("xb") as target:
            before = self._work.promises
            fcntl.ioctl(target, _FICLONE, source.fileno())
            after = self._work.promises
        self.cuts[clone] = replace(
            before, purging=after.purging, rotten=before.rotten | after.rotten
        )


def _cut_image(
    image: Path, count: int, seed: str, syncing: bool, fedora: RunningFedora | None, tally: Tally
) -> None:
    dice = random.Random(seed)
    with mounted(image) as volume, ExitStack() as patches:
        work = Work(volume, dice)
        if fedora:
            patches.enter_context(work.uploading(fedora, image.parent))
        bench = Bench(image, work, dice)
        # The product chooses between syncfs and an fsync for each path. Both must hold.
        is_quiet = dice.random() < 0.3
        patches.enter_context(mock.patch.object(disk, "_little_is_unwritten", lambda: is_quiet))
        # So that small batches meet the threads that large ones have.
        patches.enter_context(mock.patch.object(batch, "_GROUP", 2))
        if syncing:
            patches.enter_context(mock.patch.object(background_sync, "_PATHS_AT_ONCE", 10))
        else:
            patches.enter_context(mock.patch.object(disk, "sync", lambda *_: None))
        tally.during.update(bench.cut_once() for _ in range(count))
    image.unlink()
    for clone, promises in bench.cuts.items():
        if "no-journal" in clone.name:
            assert subprocess.run(["e2fsck", "-fy", clone], capture_output=True).returncode < 4
        with mounted(clone) as volume:
            try:
                for fault in faults_in(volume, promises):
                    tally.faults.append(f"{clone.stem}: {fault}")
            except FilestoreError as error:
                tally.faults.append(f"{clone.stem}: the store is unusable: {error}")
        tally.cuts += 1
        tally.checked += len(promises.stored) + len(promises.replicated)
        clone.unlink()


def cut_power(
    kind: str, cuts: int, seed: int = 0, syncing: bool = True, fedora: RunningFedora | None = None
) -> Tally:
    tally = Tally()
    with (
        tempfile.TemporaryDirectory() as scratch,
        mounted(_make_image(Path(scratch, "outer.img"), "xfs", 4096)) as outer,
    ):
        for first in range(0, cuts, _CUTS_TO_AN_IMAGE):
            image = _make_image(outer / f"{kind}-{first}.img", kind, 320)
            count = min(_CUTS_TO_AN_IMAGE, cuts - first)
            _cut_image(image, count, f"{seed} {kind} {first}", syncing, fedora, tally)
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", action="append", choices=MAKERS, help="default: all")
    parser.add_argument("--cuts", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-syncs", action="store_true", help="stub them out: it must then fail")
    parser.add_argument("--no-gateway", action="store_true", help="then no Java is needed")
    options, failed = parser.parse_args(), False
    with ExitStack() as stack:
        fedora = None
        if not options.no_gateway:
            home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            fedora = stack.enter_context(run_fedora(4, home, in_memory=True))
        for kind in options.kind or MAKERS:
            tally = cut_power(kind, options.cuts, options.seed, not options.no_syncs, fedora)
            for fault in tally.faults[:10]:
                print(fault)
            print(
                f"{kind}: {tally.cuts} cuts {dict(tally.during)}, {tally.checked} acknowledged"
                f" versions looked for, {len(tally.faults)} faults",
                flush=True,
            )
            failed |= bool(tally.faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
