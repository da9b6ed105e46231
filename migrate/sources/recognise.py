"""Recognising what kind of store a directory is, so as to suggest the command that reads it."""

import fnmatch
import os
from itertools import islice

from filestore.errors import InputError
from migrate.sources.foxml_files import pid_of

BACKUP = "a Fedora 4 backup", "filestore-migrate from-backup"
BOAR = "a Boar repository", "filestore-migrate from-boar"
FOXML = "a Fedora 2 or 3 store", "filestore-migrate from-foxml"
_SIGNS = (
    (("documents_*.bin*",), BACKUP),
    (("sessions", "blobs"), BOAR),
    (("filestore.json",), ("a filestore", "filestore restore")),
    (("bagit.txt",), ("a BagIt bag", "filestore import ID")),
    (("0=ocfl_object_*",), ("an OCFL object", "filestore import ID")),
    (
        ("0=ocfl_1*",),
        ("an OCFL storage root, as Fedora 6 keeps", "filestore import"),
    ),
    (
        ("fcrepo.binary.directory",),
        ("a Fedora 4's home; with that Fedora running", "filestore-migrate run --binary-directory"),
    ),
)


def kind_at(directory: str) -> tuple[str, str] | None:
    """Return what the directory's own entries show it to be, and the command that reads it."""
    with os.scandir(directory) as entries:
        names = [entry.name for entry in islice(entries, 10_000)]
    return next(
        (kind for signs, kind in _SIGNS if all(fnmatch.filter(names, sign) for sign in signs)), None
    )


def require_directory(directory: str) -> None:
    """Raise unless `directory` is a directory."""
    if not os.path.isdir(directory):
        raise InputError(
            f"{directory} is not a directory. Check the path, and unpack an archive first."
        )


def wrong_kind(directory: str, expected: tuple[str, str]) -> InputError:
    """Return the error for a directory of another kind, with the command that would read it."""
    for folder, _, files in islice(os.walk(directory), 200):
        kind, place = kind_at(folder), folder
        if not kind and any(pid_of(f"{folder}/{name}") for name in files[:20]):
            kind, place = FOXML, directory
        if kind:
            subject = "It" if place == directory else place
            return InputError(
                f"{directory} is not {expected[0]}. {subject} looks like {kind[0]}:"
                f" use `{kind[1]} {place}`."
            )
    return InputError(
        f"{directory} is not {expected[0]}, nor any store that we know."
        " If it is a plain directory of files, use `filestore import ID DIR`."
    )
