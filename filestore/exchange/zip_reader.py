"""The entries of a zip, as the tools of Windows, macOS and Unix write them."""

import bz2
import copy
import io
import lzma
import re
import stat
import struct
import time
import unicodedata
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from typing import IO

from filestore import limits
from filestore.errors import missing_extra
from filestore.exchange.entries import BadArchiveError, Entry, expanded
from filestore.fs.digests import CHUNK

_DEFLATE64 = 9
_IS_ENCRYPTED, _IS_UTF8 = 0x1, 0x800
_UNICODE_PATH = 0x7075
_MS_DOS = 0
# Windows writes names in its console's code page, and does not say which that is.
_CODE_PAGES = (437, 850, 852, 866, 857, 737, 775, 862, 720, 874, 932, 936, 949, 950, 1252, 1258)
# 1 KiB of Deflate64 expands to 30 MiB at most.
_DEFLATE64_STEP = 1024
_BYTES_FOR_AN_ENTRY = 256
_UNPACK_IT = "Unpack it, and name the folder"


class _Guarded(io.BufferedReader):
    """A zip file that limits the number of its entries.

    zipfile reads the list of entries in one piece, and makes an object of each.
    """

    is_listed = False

    def read(self, size: int | None = -1, /) -> bytes:
        if self.is_listed:
            return super().read(size)
        limits.ZIP_ENTRIES.check(max((size or 0) - CHUNK, 0) // _BYTES_FOR_AN_ENTRY)
        data = super().read(size)
        limits.ZIP_ENTRIES.check(data.count(b"PK\1\2"))
        return data


def entries_of(path: str) -> Generator[Entry, None, None]:
    """Yield a zip's entries in order, with their names decoded. Raise at a symbolic link."""
    with _Guarded(io.FileIO(path)) as file, zipfile.ZipFile(file) as archive:
        file.is_listed = True
        infos, code_page = archive.infolist(), _code_page(archive)
        has_slashes = any("/" in info.orig_filename for info in infos)
        for info in infos:
            name = _name_of(info, code_page)
            if info.create_system == _MS_DOS or not has_slashes:
                name = name.replace("\\", "/")  # as PowerShell and .NET wrote for years
            if stat.S_ISLNK(info.external_attr >> 16):
                raise BadArchiveError(f"{name[:200]!r} is a symbolic link")
            modified = time.mktime((*info.date_time, 0, 0, -1))
            chunks = partial(_checked, archive, info)
            yield Entry(name, name.endswith("/"), info.file_size, modified, chunks)


def _certain_name(info: zipfile.ZipInfo) -> str | None:
    """Return an entry's name if its encoding is certain, or else None."""
    if info.flag_bits & _IS_UTF8 or info.orig_filename.isascii():
        return info.orig_filename
    written, extra = info.orig_filename.encode("cp437"), memoryview(info.extra)
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        field, extra = bytes(extra[4 : 4 + size]), extra[4 + size :]
        if kind == _UNICODE_PATH and field[1:5] == struct.pack("<L", zlib.crc32(written)):
            return field[5:].decode()
    with suppress(UnicodeError):
        return written.decode()  # many tools write UTF-8, and do not say so
    return None


def _name_of(info: zipfile.ZipInfo, code_page: int) -> str:
    written = info.orig_filename
    return _certain_name(info) or written.encode("cp437").decode(f"cp{code_page}", "replace")


def _code_page(archive: zipfile.ZipFile) -> int:
    """Return the code page in which most of the doubtful names match the bag's manifest."""
    infos = archive.infolist()
    doubtful = [info for info in infos if _certain_name(info) is None][:1000]
    manifests = (i for i in infos if re.search(r"(^|[/\\])manifest-\w+\.txt$", i.orig_filename))
    if not doubtful or not (manifest := next(manifests, None)):
        return _CODE_PAGES[0]
    start = bytearray()
    for chunk in _checked(archive, manifest):
        start += chunk
        if len(start) > 8 * CHUNK:
            break
    listed = set(re.split(r"[/\r\n]", start.decode(errors="replace")))
    listed = {
        unicodedata.normalize("NFC", name_part) for name_part in listed if len(name_part) <= 255
    }

    def matches(code_page: int) -> int:
        names = (_name_of(info, code_page) for info in doubtful)
        return sum(part in listed for name in names for part in re.split(r"[/\\]", name))

    return max(_CODE_PAGES, key=matches)


def _checked(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield an entry's bytes, and raise unless they have its size and CRC."""
    size = checksum = 0
    for chunk in _contents(archive, info):
        size, checksum = size + len(chunk), zlib.crc32(chunk, checksum)
        if size > info.file_size:
            break
        yield chunk
    if (size, checksum) != (info.file_size, info.CRC):
        raise BadArchiveError(f"{info.filename[:200]!r} is damaged")


def _contents(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Iterator[bytes]:
    """Yield an entry's decompressed bytes in bounded pieces.

    zipfile lacks Deflate64, and expands all that it has read of bzip2 and LZMA at once.
    """
    method = info.compress_type
    if info.flag_bits & _IS_ENCRYPTED:
        raise BadArchiveError(f"it is encrypted. {_UNPACK_IT}")
    if info.header_offset < 0:
        raise BadArchiveError("it is damaged, or one part of several")
    if method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        with archive.open(info) as stream:
            yield from iter(partial(stream.read, CHUNK), b"")
        return
    packed = copy.copy(info)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, info.compress_size
    del packed.CRC  # it is that of the expanded bytes
    with archive.open(packed) as stream:
        if method == _DEFLATE64:
            yield from _inflated(stream)
        elif method == zipfile.ZIP_BZIP2:
            yield from expanded(stream, bz2.BZ2Decompressor())
        elif method == zipfile.ZIP_LZMA:
            yield from expanded(stream, _lzma_for(stream.read(9), info.file_size))
        else:
            raise BadArchiveError(f"it uses compression method {method}. {_UNPACK_IT}")


def _inflated(stream: IO[bytes]) -> Iterator[bytes]:
    try:
        from inflate64 import Inflater
    except ImportError as error:
        raise missing_extra("A zip made with Deflate64", "deflate64") from error
    inflater = Inflater()
    while not inflater.eof and (data := stream.read(_DEFLATE64_STEP)):
        yield inflater.inflate(data)


def _lzma_for(header: bytes, size: int) -> lzma.LZMADecompressor:
    settings, dictionary = header[4], int.from_bytes(header[5:], "little")
    dictionary = max(min(dictionary, size), 4096)
    limits.DICTIONARY.check(dictionary)
    options = {"lc": settings % 9, "lp": settings // 9 % 5, "pb": settings // 45}
    filters = [{"id": lzma.FILTER_LZMA1, "dict_size": dictionary, **options}]
    return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
