"""A planned bag as a tar that is made while it is read, and whose length is known beforehand."""

import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

from filestore.exchange.bag_export import Plan, fill_bag
from filestore.exchange.destination import TarExport
from filestore.fs.digests import CHUNK, Content, Hasher
from filestore.store.objects import open_recorded


class _Rehearsal(TarExport):
    """Counts the bytes of a tar, and reads no file."""

    def __init__(self, top: str) -> None:
        self.length = 0
        super().__init__(self._count, top)

    def _count(self, data: bytes) -> None:
        self.length += len(data)

    def copy(
        self,
        source: str,
        path: str,
        sha256: str,
        algorithms: Sequence[str] = (),
        modified: int | None = None,
    ) -> Content:
        with open_recorded(source, source) as stream:
            size = os.fstat(stream.fileno()).st_size
        self._add(path, size, modified or 0, ())
        self.length += size
        return Hasher(algorithms).content()  # any digest is as long as the true one


def _write(tar: TarExport, plan: Plan) -> None:
    tar.add_folder("")
    fill_bag(tar, plan)
    tar.end()


def tar_length(plan: Plan, top: str) -> int:
    """Return the number of bytes that `tar_pieces` will give."""
    rehearsal = _Rehearsal(top)
    _write(rehearsal, plan)
    return rehearsal.length


def tar_pieces(plan: Plan, top: str) -> Iterator[bytes]:
    """Yield a tar of the bag, in a folder named `top`. A damaged file raises before its end."""
    reading, writing = os.pipe()
    outcome: Future[None] = Future()

    def write() -> None:
        try:
            with open(writing, "wb") as pipe:
                _write(TarExport(pipe.write, top), plan)
            outcome.set_result(None)
        except Exception as error:  # among them the broken pipe of a reader that has left
            outcome.set_exception(error)

    with open(reading, "rb", buffering=0) as pipe:
        threading.Thread(target=write, daemon=True).start()
        while piece := pipe.read(CHUNK):
            yield piece
    outcome.result()
