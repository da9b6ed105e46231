"""The entries of a tar, plain or compressed, read once from its start to its end."""

import bz2
import gzip
import io
import lzma
import tarfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO, Any, cast

from filestore import limits
from filestore.exchange.destination import GZIPPED_TAR, TAR
from filestore.exchange.entries import BadArchiveError, Entry, expanded
from filestore.fs.digests import CHUNK

_COMPRESSED = {b"\x1f\x8b": GZIPPED_TAR, b"BZh": "tar.bz2", b"\xfd7zXZ": "tar.xz"}
# Their bodies are names and attributes, which tarfile reads whole.
_EXTENDED = (b"L", b"K", b"x", b"g", b"X")
_LONGEST_PADDING = 16


class UnclosedError(tarfile.ReadError):
    """The tar ends after a whole entry, with no closing blocks. It may or may not have had more."""


class _Header(tarfile.TarInfo):
    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
        """Read the next header, and raise if it is damaged or missing.

        tarfile takes a damaged or missing header for the end, and would lose what follows.
        """
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            if type(error).__name__ == "EmptyHeaderError":
                raise UnclosedError("it breaks off: its closing blocks are missing") from None
            raise tarfile.ReadError(f"it breaks off: {error}") from None

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        if self.size < 0:
            raise tarfile.ReadError("a size is negative")
        if self.type in _EXTENDED:
            limits.TAR_HEADER.check(self.size)
        return super()._proc_member(archive)  # type: ignore[misc]


class _Xz(io.RawIOBase):
    """Decompresses xz within a limit of memory.

    lzma.open would set aside whatever memory the file asks for.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._chunks, self._rest = self._streams(file), memoryview(b"")

    def _streams(self, file: IO[bytes]) -> Iterator[bytes]:
        while True:
            decompressor = lzma.LZMADecompressor(memlimit=limits.DICTIONARY.most + 2 * CHUNK)
            try:
                yield from filter(None, expanded(file, decompressor))
            except lzma.LZMAError as error:
                if "Memory" in str(error):
                    limits.DICTIONARY.check(limits.DICTIONARY.most + 1)
                raise
            if not decompressor.eof:
                raise EOFError("it breaks off")
            start = file.seek(-len(decompressor.unused_data), io.SEEK_CUR)
            if not file.read(4).strip(b"\0"):
                return
            file.seek(start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _open(path: str, kind: str, closing: ExitStack) -> IO[bytes]:
    file = closing.enter_context(open(path, "rb"))  # noqa: SIM115
    if kind == TAR:
        return file
    if kind == "tar.xz":
        return io.BufferedReader(_Xz(file))
    opener = gzip.open if kind == GZIPPED_TAR else bz2.open
    return cast(IO[bytes], closing.enter_context(opener(file)))


def kind_of(path: str) -> str | None:
    """Return the kind of tar that the file is, plain or compressed, or None if it is no tar."""
    with ExitStack() as closing:
        start = _open(path, TAR, closing).read(tarfile.BLOCKSIZE)
        kinds = [kind for sign, kind in _COMPRESSED.items() if start.startswith(sign)]
        for kind in (TAR, *kinds):
            with suppress(tarfile.HeaderError):
                block = _open(path, kind, closing).read(tarfile.BLOCKSIZE)
                tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
                return kind
    return None


def entries_of(path: str, kind: str) -> Generator[Entry, None, None]:
    """Yield a tar's entries in order. Raise at a symbolic link, a device, or damage."""
    with ExitStack() as closing:
        stream = _open(path, kind, closing)
        archive = closing.enter_context(
            tarfile.open(fileobj=stream, mode="r|", bufsize=2**16, tarinfo=_Header)
        )
        while info := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]
            if not (info.isdir() or info.isfile() or info.islnk()):
                raise BadArchiveError(f"{info.name[:200]!r} is a symbolic link or a device")
            link = info.linkname if info.islnk() else None
            chunks = partial(_chunks, archive, info)
            yield Entry(info.name, info.isdir(), max(info.size, 0), info.mtime, chunks, link)
        # A compressor's checksum is at the very end. And a header may have been zeroed.
        for _ in range(_LONGEST_PADDING):
            if archive.fileobj.read(CHUNK).strip(b"\0"):
                raise BadArchiveError("something follows its end, so it is damaged, or two in one")


def _chunks(archive: tarfile.TarFile, info: tarfile.TarInfo) -> Iterator[bytes]:
    with cast(IO[bytes], archive.extractfile(info)) as stream:
        yield from iter(partial(stream.read, CHUNK), b"")
