"""`filestore audit` beside `bagit`'s validator in a loop: whole commands, on the same store."""

import os
import sys
from pathlib import Path
from statistics import median

from benchmarks.measuring import FILESTORE, MIB, alternate, compare, noids, run
from filestore import Store

_PEER = "bagit in a loop"
_VALIDATE = (
    "import bagit, glob, sys\n"
    "for path in glob.glob(sys.argv[1] + '/??/??/??/??/*'): bagit.Bag(path).validate()"
)
_DROP_CACHES = Path("/proc/sys/vm/drop_caches")


def _cool(root: Path) -> None:
    """Only root can make the kernel forget directories too; others drop the files' contents."""
    os.sync()
    if os.access(_DROP_CACHES, os.W_OK):
        _DROP_CACHES.write_text("3")
        # The programs themselves are not what is measured.
        run(FILESTORE, "audit", "--help")
        run(sys.executable, "-c", "import bagit, glob, multiprocessing.pool")
        return
    for path in filter(Path.is_file, root.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _read_alone(root: Path) -> None:
    for path in root.glob("??/??/??/??/*/data/*"):
        with path.open("rb", buffering=0) as file:
            while file.read(MIB):
                pass


def _measure(root: Path, count: int, size: int) -> dict[str, list[float]]:
    with Store(root).batch() as batch:
        for object_id in noids(count):
            batch.deposit(object_id, os.urandom(size), filename="page.tif")
    contenders = {
        "ours": lambda _: run(FILESTORE, "audit", settings={"REPOSITORY_FILESTORE": root}),
        _PEER: lambda _: run(sys.executable, "-c", _VALIDATE, root),
    }
    if size > MIB:
        contenders["reading alone"] = lambda _: _read_alone(root)
    return alternate(contenders, lambda _: _cool(root))


def audits(folder: Path) -> None:
    seconds = _measure(folder / "small", 2000, 16 * 1024)
    compare("audit 2,000 objects of 16 KiB, cold", seconds, _PEER, at_least=2.5)
    seconds = _measure(folder / "large", 16, 256 * MIB)
    if median(seconds["reading alone"]) > median(seconds[_PEER]) / 1.7:
        compare("audit 16 objects of 256 MiB, cold", seconds, _PEER)
        compare("audit 16 objects of 256 MiB, cold", seconds, "reading alone", at_least=1)
    else:
        compare("audit 16 objects of 256 MiB, cold", seconds, _PEER, at_least=1.7)
