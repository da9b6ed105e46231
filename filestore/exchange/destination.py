"""Writing an export as a directory, a tar or a zip: streamed, and whole or not at all."""

import gzip
import os
import re
import tarfile
import time
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice

from filestore.bag.names import disk_name
from filestore.errors import DamageError, InputError, storage_errors
from filestore.fs import disk
from filestore.fs.digests import Content, Hasher, chunks_of
from filestore.store.objects import REPAIR_HINT, open_recorded
from filestore.store.root import Root
from filestore.worktree.intake import refuse_overlap

TAR, ZIP, GZIPPED_TAR = "tar", "zip", "tar.gz"
_ENDINGS = {".tar": TAR, ".zip": ZIP, ".tar.gz": GZIPPED_TAR, ".tgz": GZIPPED_TAR}
_UNWRITTEN = re.compile(
    r"(?i)\.(7z|rar|gz|gzip|bz2|xz|zst|lz|lz4|lzma|tbz2?|txz|tzst|zipx|cab|tar\.z)\Z"
)
_SYNCED_AT_ONCE = 10_000
_BILLION = 10**9
_ZIP_DATES = (1980, 1, 1, 0, 0, 0), (2107, 12, 31, 0, 0, 0)


def serialisation_of(destination: str) -> tuple[str | None, str]:
    """Return the kind of archive that a name asks for, or None, and its top folder's name."""
    name = os.path.basename(destination)
    for ending, kind in _ENDINGS.items():
        if name.lower().endswith(ending):
            return kind, name[: -len(ending)]
    return None, name


class Export(ABC):
    """Takes an export's files. Paths are relative to its top, and times are in nanoseconds."""

    @abstractmethod
    def add_folder(self, path: str) -> None:
        """Add a folder, so that it is there even if it stays empty."""

    @abstractmethod
    def _add(self, path: str, size: int, modified: int, chunks: Iterable[bytes]) -> None:
        """Add a file of `size` bytes from its chunks."""

    def link(self, earlier: str, path: str) -> bool:
        """Give a file of the export a second name. False if this kind cannot."""
        return False

    def write(self, path: str, data: bytes) -> None:
        """Add a small file with these contents."""
        self._add(path, len(data), time.time_ns(), [data])

    def copy(
        self,
        source: str,
        path: str,
        sha256: str,
        algorithms: Sequence[str] = (),
        modified: int | None = None,
    ) -> Content:
        """Copy a file out of the store. Never a link, through which the store could be changed."""
        hasher = Hasher(algorithms)
        with open_recorded(source, source) as stream:
            size = os.fstat(stream.fileno()).st_size

            def checked() -> Iterator[bytes]:
                for chunk in chunks_of(stream):
                    hasher.update(chunk)
                    yield chunk
                if (hasher.size, hasher.content().sha256) != (size, sha256):
                    raise DamageError(
                        f"{source} is damaged, so nothing was exported. {REPAIR_HINT}"
                    )

            self._add(path, size, time.time_ns() if modified is None else modified, checked())
        return hasher.content()


class _Directory(Export):
    def __init__(self, top: str) -> None:
        self._top = top

    def add_folder(self, path: str) -> None:
        os.makedirs(f"{self._top}/{path}", exist_ok=True)

    def _add(self, path: str, size: int, modified: int, chunks: Iterable[bytes]) -> None:
        self.add_folder(os.path.dirname(path))
        with open(f"{self._top}/{path}", "xb") as file:
            file.writelines(chunks)
        os.utime(f"{self._top}/{path}", ns=(modified, modified))

    def link(self, earlier: str, path: str) -> bool:
        self.add_folder(os.path.dirname(path))
        disk.link_or_copy(f"{self._top}/{earlier}", f"{self._top}/{path}")
        return True


class TarExport(Export):
    """Hands a tar to `write`. tarfile only spells headers: its writer remembers every member."""

    def __init__(self, write: Callable[[bytes], object], top: str) -> None:
        self._write, self._top = write, top

    def _header(self, path: str, kind: bytes, size: int, modified: int, link: str = "") -> None:
        info = tarfile.TarInfo(f"{self._top}/{path}".rstrip("/"))
        info.type, info.size, info.mtime, info.linkname = kind, size, modified // _BILLION, link
        info.mode = 0o755 if kind == tarfile.DIRTYPE else 0o644
        self._write(info.tobuf(tarfile.PAX_FORMAT, "utf-8"))

    def add_folder(self, path: str) -> None:
        """Write a folder's header."""
        self._header(path, tarfile.DIRTYPE, 0, time.time_ns())

    def _add(self, path: str, size: int, modified: int, chunks: Iterable[bytes]) -> None:
        self._header(path, tarfile.REGTYPE, size, modified)
        for chunk in chunks:
            self._write(chunk)
        self._write(bytes(-size % tarfile.BLOCKSIZE))

    def link(self, earlier: str, path: str) -> bool:
        """Write a hard link to an earlier file, and return True."""
        self._header(path, tarfile.LNKTYPE, 0, time.time_ns(), f"{self._top}/{earlier}")
        return True

    def end(self) -> None:
        """Write the blocks of zeros that close a tar."""
        self._write(bytes(tarfile.RECORDSIZE))


class _Zip(Export):
    def __init__(self, archive: zipfile.ZipFile, top: str) -> None:
        self._archive, self._top = archive, top

    def add_folder(self, path: str) -> None:
        self._archive.writestr(f"{self._top}/{path}".rstrip("/") + "/", b"")

    def _add(self, path: str, size: int, modified: int, chunks: Iterable[bytes]) -> None:
        date = min(max(time.localtime(modified // _BILLION)[:6], _ZIP_DATES[0]), _ZIP_DATES[1])
        entry = zipfile.ZipInfo(f"{self._top}/{path}", date)
        entry.file_size, entry.external_attr = size, 0o100644 << 16
        with self._archive.open(entry, "w") as target:
            for chunk in chunks:
                target.write(chunk)


@contextmanager
def new_export(root: Root, destination: str) -> Iterator[Export]:
    """Yield an export, which becomes `destination`, durably, if the block succeeds.

    Nothing that is there already is replaced.
    """
    kind, top = serialisation_of(destination)
    if not kind and (ending := _UNWRITTEN.search(destination)):
        raise InputError(
            f"We write no {ending[0]} archive. End the name in .tar, .tar.gz or .zip,"
            " or in / for a directory."
        )
    destination = os.path.abspath(destination)
    refuse_overlap(root, destination)
    folder = os.path.dirname(destination)
    staged = (
        f"{folder}/{disk_name(os.path.basename(destination), f'.partial-{os.urandom(4).hex()}')}"
    )
    with storage_errors(f"write {destination}"):
        _refuse_if_taken(destination, kind)
        os.makedirs(folder, exist_ok=True)
        try:
            with _archive(staged, kind, disk_name(top)) if kind else _directory(staged) as export:
                yield export
            _refuse_if_taken(destination, kind)
            disk.rename(staged, destination)
            disk.sync([folder])
        finally:
            disk.remove(staged)


def _refuse_if_taken(destination: str, kind: str | None) -> None:
    if kind and os.path.lexists(destination):
        raise InputError(f"{destination} exists. Export under a new name.")
    if os.path.lexists(destination) and (not os.path.isdir(destination) or os.listdir(destination)):
        raise InputError(f"{destination} is not empty. Export into a new directory.")


@contextmanager
def _directory(staged: str) -> Iterator[Export]:
    os.mkdir(staged)
    with disk.watching(staged) as watch:
        yield _Directory(staged)
        paths = (entry.path for _, entry in disk.walk(staged))
        while batch := list(islice(paths, _SYNCED_AT_ONCE)):
            disk.sync(batch, watch)
        disk.sync([staged])


@contextmanager
def _archive(staged: str, kind: str, top: str) -> Iterator[Export]:
    with open(staged, "xb") as file:
        with ExitStack() as closing:
            export: Export
            if kind == ZIP:
                export = _Zip(closing.enter_context(zipfile.ZipFile(file, "w")), top)
            else:
                write: Callable[[bytes], object] = file.write
                if kind == GZIPPED_TAR:
                    write = closing.enter_context(gzip.GzipFile("", "wb", 6, file)).write
                export = TarExport(write, top)
                closing.callback(export.end)
            export.add_folder("")
            yield export
        file.flush()
        disk.sync_open_file(file.fileno())
