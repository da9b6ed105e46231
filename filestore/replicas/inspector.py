"""Reading an object's files from a disk, past the page cache, and each of them once."""

import errno
import os
from collections.abc import Mapping, Sequence

from filestore.fs.digests import CHUNK, Content, forget_cached, measure_all, sha256_of
from filestore.parallel import Workers, cores
from filestore.replicas.contract import Inspection

_SAMPLE = 100
#: An inode's number; or a path, where the filesystem makes those numbers up.
_Identity = int | str
_File = tuple[_Identity, os.DirEntry[str]]


class Inspector:
    """Measures an object's files, and remembers the results so that hard links are read once."""

    def __init__(self, *, by_inode: bool) -> None:
        self._by_inode = by_inode
        self._known: dict[_Identity, Content | Exception] = {}

    def read(self, path: str) -> bytes:
        """Return a small file's bytes from the disk, and remember their size and digest."""
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            forget_cached(descriptor)
            data = b"".join(iter(lambda: os.read(descriptor, 2**16), b""))
            identity = os.fstat(descriptor).st_ino if self._by_inode else path
            self._known[identity] = Content(len(data), {"sha256": sha256_of(data)})
        finally:
            os.close(descriptor)
        return data

    def forget(self) -> None:
        """Forget all results, as is needed after files were replaced."""
        self._known.clear()

    def inspect(
        self, entries: Mapping[str, os.DirEntry[str]], expected: Mapping[str, str]
    ) -> Inspection:
        """Measure the `expected` files among `entries`, and list the files not expected."""
        inspection = Inspection()
        identities: dict[str, _Identity] = {}
        unread = {}
        for path, entry in entries.items():
            if path in expected:
                identity = identities[path] = entry.inode() if self._by_inode else entry.path
                if identity not in self._known:
                    unread[identity] = entry
            elif not entry.is_dir(follow_symlinks=False):
                inspection.extra.append(path)
        self._measure(list(unread.items()))
        for path in expected:
            is_there = path in identities
            inspection.measured[path] = (
                self._known[identities[path]] if is_there else FileNotFoundError()
            )
        if "data" not in entries and not any(path.startswith("data/") for path in expected):
            inspection.measured["data"] = FileNotFoundError()
        return inspection

    def _measure(self, files: Sequence[_File]) -> None:
        # One object can be most of a store, so its own files are shared among the cores too.
        # Small ones gain nothing by that: Python's own work on them takes turns.
        if _are_large(files):
            for measured in Workers(cores()).map(_measured, ([file] for file in files)):
                self._known.update(measured)
        elif files:
            self._known.update(_measured(files))


def _are_large(files: Sequence[_File]) -> bool:
    """Whether, by a sample, the files are many and large enough to be read in parallel."""
    sample = files[:: 1 + len(files) // _SAMPLE] if len(files) > 6 else ()
    return sum(_size(entry) for _, entry in sample) > len(sample) * CHUNK // 4


def _size(entry: os.DirEntry[str]) -> int:
    try:
        return entry.stat(follow_symlinks=False).st_size
    except OSError:
        return 0


def _measured(files: Sequence[_File]) -> dict[_Identity, Content | Exception]:
    """Return each file's size and digest, or the error that reading it gave."""
    regular = {key: entry.path for key, entry in files if entry.is_file(follow_symlinks=False)}
    results: dict[_Identity, Content | Exception] = {
        key: OSError(errno.EINVAL, "it is not a regular file")
        for key, _ in files
        if key not in regular
    }
    results.update(zip(regular, measure_all(regular.values()), strict=True))
    return results
