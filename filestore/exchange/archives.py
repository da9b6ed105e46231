"""Unpacking a zip or tar that we have no reason to trust."""

import lzma
import os
import stat
import tarfile
import tempfile
import time
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from typing import IO, NamedTuple

from filestore.digests import CHUNK
from filestore.errors import FilestoreError, InputError, storage_errors
from filestore.text import byte_size

# Every entry is charged a block, so that millions of empty ones meet the limit too.
_BLOCK = 4096
_BROKEN = (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError, RuntimeError)


class _Member(NamedTuple):
    name: str
    modified: float
    stream: IO[bytes] | None


@contextmanager
def as_directory(source: str, limit: int) -> Iterator[str]:
    """`source` if it is a directory, or else a temporary one with the archive's contents."""
    if os.path.isdir(source):
        yield source
        return
    if not os.path.isfile(source):
        raise InputError(f"{source} does not exist. Check the path.")
    with tempfile.TemporaryDirectory(prefix="filestore-") as folder:
        with storage_errors(f"unpack {source}"):
            try:
                _unpack(source, folder, limit)
            except _BROKEN as error:
                raise _refusal(source, f"it is damaged or encrypted ({error})") from error
        # An archive usually holds one folder. The Finder adds one of its own.
        names = [name for name in os.listdir(folder) if name != "__MACOSX" and name[:2] != "._"]
        only = f"{folder}/{names[0]}" if len(names) == 1 else folder
        yield only if os.path.isdir(only) else folder


def _refusal(source: str, why: str) -> FilestoreError:
    return FilestoreError(
        f"{source} was not unpacked: {why}. Ask its sender for a good one.", "bad-archive"
    )


def _unpack(source: str, folder: str, limit: int) -> None:
    # Tar first: a tar whose last file is a zip looks like a zip too.
    if tarfile.is_tarfile(source):
        members = _tar_members(source)
    elif zipfile.is_zipfile(source):
        members = _zip_members(source)
    else:
        raise InputError(
            f"{source} is not a directory, a zip or a tar. To store one file, use `filestore put`."
        )
    spent = 0

    def spend(size: int) -> None:
        nonlocal spent
        spent += size
        if spent > limit:
            raise FilestoreError(
                f"{source} expands past the limit of {byte_size(limit)}."
                " If you trust it, raise --max-unpacked.",
                "too-large",
            )

    with closing(members):
        for member in members:
            if member.name.startswith("/") or ".." in member.name.split("/") or "\0" in member.name:
                raise _refusal(source, f"{member.name!r} would lie outside its folder")
            target = os.path.normpath(f"{folder}/{member.name}")
            spend(_BLOCK)
            os.makedirs(os.path.dirname(target) if member.stream else target, exist_ok=True)
            if member.stream:
                if os.path.lexists(target):
                    raise _refusal(source, f"it holds {member.name!r} twice")
                with member.stream, open(target, "xb") as file:
                    while chunk := member.stream.read(CHUNK):
                        spend(len(chunk))
                        file.write(chunk)
                os.utime(target, (member.modified, member.modified))


def _tar_members(source: str) -> Generator[_Member, None, None]:
    with tarfile.open(source) as archive:
        for info in archive:
            # A hard link is read from the member that it names, never from our disk.
            if not (info.isdir() or info.isfile() or info.islnk()):
                raise _refusal(source, f"{info.name!r} is a symbolic link or a device")
            try:
                stream = None if info.isdir() else archive.extractfile(info)
            except KeyError:
                raise _refusal(source, f"{info.name!r} links to something outside it") from None
            yield _Member(info.name, info.mtime, stream)


def _zip_members(source: str) -> Generator[_Member, None, None]:
    with zipfile.ZipFile(source) as archive:
        for info in archive.infolist():
            name = info.filename
            if not info.flag_bits & 0x800:
                # Many tools write UTF-8 and do not say so; the format's default is code page 437.
                with suppress(UnicodeError):
                    name = name.encode("cp437").decode()
            if stat.S_ISLNK(info.external_attr >> 16):
                raise _refusal(source, f"{name!r} is a symbolic link")
            modified = time.mktime((*info.date_time, 0, 0, -1))
            yield _Member(name, modified, None if info.is_dir() else archive.open(info))
