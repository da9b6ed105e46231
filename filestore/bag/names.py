"""Names as people give them, and the names that stand for them on disk."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count

from filestore.errors import InputError

ORIGINAL = "original"
UNKNOWN_TYPE = "application/octet-stream"
_LONGEST = 255
_TROUBLESOME = re.compile('[%\\\\:*?"<>|/\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]|^\\s|\\s\\Z')
_ROLE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_MIME_TYPE = re.compile(r"[\w!#$&^.+-]+/[\w!#$&^.+-]+( *;[ -~]*)?", re.ASCII)
_COMPRESSED = {"gzip": "application/gzip", "bzip2": "application/x-bzip2", "xz": "application/x-xz"}


def disk_name(name: str, mark: str = "") -> str:
    """Return `name`, changed only if BagIt tools or common filesystems would get it wrong.

    `mark` is put before the extension, to tell apart names that would clash.
    """
    safe = _TROUBLESOME.sub("_", name)
    if safe in ("", ".", ".."):
        safe = "_" * len(safe) or "unnamed"
    if not mark and len(safe.encode()) <= _LONGEST:
        return safe
    stem, extension = os.path.splitext(safe)
    if len(extension) > 16:
        stem, extension = safe, ""
    ending = mark + extension
    stem = stem.encode()[: _LONGEST - len(ending.encode())].decode(errors="ignore")
    return _TROUBLESOME.sub("_", stem + ending)


def _folded(path: str) -> str:
    """Return a form in which paths that differ only in case or normal form are equal."""
    if path.isascii():
        return path.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", path).casefold())


class DiskPaths:
    """Gives each file of one bag a path that clashes with no other, by case or normal form."""

    def __init__(self, base: str) -> None:
        self._taken: set[str] = set()
        self._folders: dict[tuple[str, ...], str] = {(): base}
        self._marks: dict[str, Iterator[int]] = {}

    def keep(self, parts: Sequence[str], path: str) -> None:
        """Reserve the path that a file already has."""
        self._taken.add(_folded(path))
        folder = tuple(parts[:-1])
        while folder not in self._folders:
            path = path.rpartition("/")[0]
            self._folders[folder] = path
            self._taken.add(_folded(path))
            folder = folder[:-1]

    def assign(self, parts: Sequence[str]) -> str:
        """Reserve and return a free path for the file with these folders and this name."""
        folder = tuple(parts[:-1])
        if folder not in self._folders:
            self._folders[folder] = self.assign(folder)
        place, name = self._folders[folder], parts[-1]
        path = f"{place}/{disk_name(name)}"
        if _folded(path) in self._taken:
            # Names that are alike once cut share a count, so that no number is tried twice.
            alike = _folded(f"{place}/{disk_name(name, '~' * 12)}")
            numbers = self._marks.setdefault(alike, count(2))
            paths = (f"{place}/{disk_name(name, f'~{number}')}" for number in numbers)
            path = next(path for path in paths if _folded(path) not in self._taken)
        self._taken.add(_folded(path))
        return path


def can_be_created(name: str) -> bool:
    """Whether a POSIX filesystem takes `name` as one file name."""
    try:
        encoded = name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return False
    return (
        encoded not in (b"", b".", b"..")
        and len(encoded) <= _LONGEST
        and b"/" not in encoded
        and b"\0" not in encoded
    )


def check_path(path: str) -> str:
    """Return `path`. Raise InputError unless it is relative and stays inside an object."""
    if any(part in ("", ".", "..") for part in path.split("/")):
        raise InputError(f"{path!r} is not a path inside an object. Write it like scans/1.tif.")
    return path


def folder_prefix(folder: str | None) -> str:
    """Return the prefix of the paths below `folder`, which is empty for the top."""
    cleaned = (folder or "").removeprefix("./").strip("/")
    return f"{check_path(cleaned)}/" if cleaned not in ("", ".") else ""


def check_role(role: str) -> str:
    """Return `role`. Raise InputError unless it is a valid name for a role."""
    if not _ROLE.fullmatch(role):
        raise InputError(
            f"{role!r} cannot be a role. Use letters, digits, '_', '.' and '-', as in thumbnail."
        )
    return role


def is_mime_type(text: str) -> bool:
    """Whether `text` has the form of a MIME type, with or without parameters."""
    return bool(_MIME_TYPE.fullmatch(text))


def check_mime_type(text: str) -> str:
    """Return `text`, stripped. Raise InputError unless it is a MIME type."""
    if not is_mime_type(text.strip()):
        raise InputError(f"{text!r} is not a MIME type. Write it like image/png.")
    return text.strip()


def guess_mime_type(name: str) -> str:
    """Return the MIME type that a name's extension suggests, or else UNKNOWN_TYPE."""
    return _mime_type_of(os.path.splitext(name)[1])


@lru_cache(256)
def _mime_type_of(extension: str) -> str:
    import mimetypes

    # The leading folder keeps a name such as `data:x` from being read as a URL.
    guessed, compression = mimetypes.guess_type("/file" + extension)
    if compression:
        return _COMPRESSED.get(compression, UNKNOWN_TYPE)
    return guessed or UNKNOWN_TYPE
