"""Unpacking a zip or tar that we have no reason to trust."""

import lzma
import os
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from filestore import limits
from filestore.errors import FilestoreError, InputError, storage_errors
from filestore.exchange import tar_reader, zip_reader
from filestore.exchange.destination import ZIP
from filestore.exchange.entries import BadArchiveError, Entry
from filestore.fs import disk
from filestore.text import byte_size

# Every entry is charged a block, so that millions of empty ones meet the limit too.
_BLOCK = 4096
# An archive of any size may expand to this.
_SMALL = 64 * 2**20
_BROKEN = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError),
    *(EOFError, RuntimeError, ValueError, OverflowError, IndexError),
)
_UNREAD = {
    b"7z\xbc\xaf": "a 7z",
    b"Rar!": "a RAR",
    b"MSCF": "a cabinet",
    b"\x28\xb5\x2f\xfd": "a Zstandard",
}


@contextmanager
def as_directory(source: str, limit: int, warn: Callable[[str], None]) -> Iterator[str]:
    """Yield `source` if it is a directory, or else a temporary one with the archive unpacked."""
    if os.path.isdir(source):
        yield source
        return
    if not os.path.isfile(source):
        raise InputError(f"{source} does not exist. Check the path.")
    with tempfile.TemporaryDirectory(prefix="filestore-") as folder:
        with storage_errors(f"unpack {source}"):
            try:
                _unpack_whole(source, folder, limit, warn)
            except BadArchiveError as error:
                raise _refusal(source, str(error)) from error
            except (*_BROKEN, OSError) as error:
                if isinstance(error, OSError) and error.errno:
                    raise  # the disk's, and not a decompressor's
                raise _refusal(source, f"it is damaged ({error})") from error
            if os.path.isdir(f"{folder}/__MACOSX"):
                warn("Warning: __MACOSX, which the Finder adds with its ._ files, is left out")
                disk.remove(f"{folder}/__MACOSX")
        yield _top_of(folder)


def _top_of(folder: str) -> str:
    """Return the one folder that an archive held, ignoring a Mac's files, or else `folder`."""
    macs_own = (".DS_Store", "__MACOSX")
    names = [name for name in os.listdir(folder) if name[:2] != "._" and name not in macs_own]
    only = f"{folder}/{names[0]}" if len(names) == 1 else folder
    return only if os.path.isdir(only) else folder


def _unpack_whole(source: str, folder: str, limit: int, warn: Callable[[str], None]) -> None:
    """Unpack an archive. A tar with no closing blocks is accepted only if it holds a bag.

    Some programs write no end to a tar. Only a bag can show that it lacks nothing even so.
    """
    try:
        _unpack(source, folder, limit)
    except tar_reader.UnclosedError:
        top = _top_of(folder)
        has_manifest = any(name.startswith("manifest-") for name in os.listdir(top))
        if not (has_manifest and os.path.isfile(f"{top}/bagit.txt")):
            raise
        warn("Warning: the tar has no closing blocks, so only its manifests show that it is whole")


def _refusal(source: str, why: str) -> FilestoreError:
    advice = "" if ". " in why else ". Ask its sender for a good one"
    return FilestoreError(f"{source} was not unpacked: {why}{advice}.", "bad-archive")


def kind_of(source: str) -> str:
    """Return the kind of archive that `source` is, by its contents. Raise if we cannot read it."""
    # Tar first: a tar whose last file is a zip looks like a zip too.
    if kind := tar_reader.kind_of(source):
        return kind
    with open(source, "rb") as file:
        start = file.read(4)
    if start in _UNREAD:
        raise InputError(
            f"{source} is {_UNREAD[start]} archive, which we do not read."
            " Unpack it, and name the folder."
        )
    if start == b"PK\3\4" or zipfile.is_zipfile(source):
        return ZIP
    raise InputError(
        f"{source} is not a directory, a zip or a tar. To store one file, use `filestore put`."
    )


class _Allowance:
    """The limits on what one archive may expand to.

    An entry is charged before it is written, and gives no more bytes than it said.
    """

    def __init__(self, source: str, limit: int) -> None:
        self._source, self._limit, self._packed = source, limit, os.path.getsize(source)
        self._spent = self._expanded = 0

    def charge(self, size: int, *, is_written: bool) -> None:
        """Count one entry, and raise if it passes a limit. A folder or a link is not written."""
        self._spent += _BLOCK + size
        self._expanded += size if is_written else 0
        if self._spent > self._limit:
            raise FilestoreError(
                f"{self._source} expands past the limit of {byte_size(self._limit)}."
                " If you trust it, raise --max-unpacked.",
                "too-large",
            )
        if self._expanded > _SMALL:
            times = -(-self._expanded // self._packed)
            limits.EXPANSION.check(times, f"What {self._source} expands to")


def _unpack(source: str, folder: str, limit: int) -> None:
    kind = kind_of(source)
    allowance = _Allowance(source, limit)
    entries = zip_reader.entries_of(source) if kind == ZIP else tar_reader.entries_of(source, kind)
    with closing(entries):
        for entry in entries:
            target = _inside(folder, entry.name)
            if entry.is_folder:
                allowance.charge(0, is_written=False)
                os.makedirs(target, exist_ok=True)
                continue
            os.makedirs(os.path.dirname(target), exist_ok=True)
            if os.path.lexists(target):
                raise BadArchiveError(f"it holds {entry.name!r} twice")
            if entry.link is None:
                allowance.charge(entry.size, is_written=True)
                _write(entry, target)
            elif os.path.isfile(earlier := _inside(folder, entry.link)):
                allowance.charge(os.path.getsize(earlier), is_written=False)
                disk.link_or_copy(earlier, target)
            else:
                raise BadArchiveError(f"{entry.name!r} links to something outside it")


def _inside(folder: str, name: str) -> str:
    """Return the path of an entry in `folder`. Raise if its name would lead outside."""
    limits.NAME.check(len(name), "A name in the archive")
    limits.FOLDER_DEPTH.check(name.count("/"), "A path in the archive")
    if name.startswith("/") or ".." in name.split("/") or "\0" in name:
        raise BadArchiveError(f"{name!r} would lie outside its folder")
    return os.path.normpath(f"{folder}/{name}")


def _write(entry: Entry, target: str) -> None:
    with open(target, "xb") as file:
        file.writelines(entry.chunks())
    with suppress(OverflowError, ValueError):  # a time that no filesystem holds
        os.utime(target, (entry.modified, entry.modified))
