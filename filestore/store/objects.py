"""Reading one object's directory. Readers take no lock: they go by `versions/`."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, BinaryIO

from filestore.bag import tags
from filestore.bag.deletions import DELETED, Deletions, FileTest
from filestore.bag.names import ORIGINAL
from filestore.bag.record import File, Version
from filestore.bag.tags import Bag
from filestore.errors import (
    DamageError,
    GoneError,
    NotFoundError,
    StorageError,
    storage_error,
    storage_errors,
)
from filestore.fs import disk
from filestore.fs.digests import CheckedReader, sha256_of
from filestore.store import damage_marks
from filestore.store.address import id_at

TOMBSTONE = "tombstone.json"
JOURNAL = "relinking.json"
EVENTS = "events"
QUARANTINE = "quarantine"
# What an object's directory may hold beside the top-level bag.
BESIDE_THE_BAG = frozenset({"versions", TOMBSTONE, JOURNAL, EVENTS, QUARANTINE})
REPAIR_HINT = "Run `filestore audit --repair`."


def is_number(name: str) -> bool:
    """Whether `name` is a version number as written in `versions/`."""
    return name.isascii() and name.isdigit() and not name.startswith("0")


def open_recorded(path: str, what: str) -> BinaryIO:
    """Open a file that a record lists. If it is absent, that is damage and not a wrong path."""
    try:
        return open(path, "rb", buffering=0)
    except FileNotFoundError:
        raise DamageError(f"{what} is missing. {REPAIR_HINT}") from None


def read_deletions(bag_directory: str, version: Version) -> Deletions:
    """Return the deletions that a version lists.

    A list that does not match its checksum raises DamageError, and is never taken as empty.
    """
    if DELETED not in version.tag_files:
        return Deletions()
    what = f"{DELETED} in version {version.number} of {version.id}"
    with storage_errors(f"read {what}"), open_recorded(f"{bag_directory}/{DELETED}", what) as file:
        data = file.read()
    with suppress(ValueError):
        if sha256_of(data) == version.tag_files[DELETED]:
            return Deletions.load(data)
    raise DamageError(f"{what} is damaged. {REPAIR_HINT}")


class StoredObject:
    """The directory of one object, which need not exist."""

    def __init__(self, directory: str, address: str) -> None:
        self.directory = directory
        self.address = address
        self.root_path = directory.removesuffix(address).removesuffix("/")
        self._parsed: tuple[tuple[tuple[bytes, bytes], Bag], ...] = ()
        self._deletions = 0, Deletions()

    @property
    def id(self) -> str:
        """The object's id, from its address or else its records. Failing both, the address."""
        if (spelled := id_at(self.address)) is not None:
            return spelled
        for place in (tags.RECORD, TOMBSTONE, f"versions/1/{tags.RECORD}"):
            with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
                return str(json.loads(disk.read_file(f"{self.directory}/{place}"))["id"])
        return self.address

    def bag_directory(self, number: int) -> str:
        """Return the directory of one version's bag."""
        return f"{self.directory}/versions/{number}"

    def refresh(self) -> None:
        """Drop the NFS client's cache of names, to see what other clients did to the object."""
        if not disk.refresh(self.directory):
            for folder in self.parents():
                if not disk.refresh(folder):
                    return
            disk.refresh(self.directory)
        disk.refresh(f"{self.directory}/versions")

    def parents(self) -> list[str]:
        """Return the directories that lead to the object, from the root down."""
        pieces = self.address.split("/")
        return ["/".join([self.root_path, *pieces[:depth]]) for depth in range(len(pieces))]

    def numbers(self) -> list[int]:
        """Return the numbers of the versions that are on disk, in order."""
        try:
            return sorted(map(int, filter(is_number, os.listdir(f"{self.directory}/versions"))))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def top_number(self) -> int | None:
        """Return the version that the top-level bag claims to be, or None.

        It is only a hint: the top-level bag may lag, or be damaged.
        """
        try:
            return tags.number_in(disk.read_file(f"{self.directory}/{tags.INFO}"))
        except OSError:
            return None

    def proved_top_number(self) -> int:
        """Return the top-level bag's version if its record matches its checksum, else 0."""
        try:
            return self._read_bag(self.directory).version.number
        except (OSError, ValueError):
            return 0

    def newest_number(self) -> int:
        """Return the newest version's number, or 0, in a time independent of the history."""
        self.refresh()
        number = self.top_number()
        if number and os.path.isdir(self.bag_directory(number)):
            try:
                while disk.exists(self.bag_directory(number + 1)):
                    number += 1
            except OSError as error:
                raise storage_error(error, f"read {self.id}") from error
            return number
        # The top is read first: it never runs ahead of versions/, even while others write.
        reached = self.proved_top_number()
        with storage_errors(f"read {self.id}"):
            number = max(self.numbers(), default=0)
        if reached > number and not self.is_purged():
            raise DamageError(f"Version {reached} of {self.id} is missing. {REPAIR_HINT}")
        return number

    def is_purged(self) -> bool:
        """Whether the object has a tombstone."""
        return os.access(f"{self.directory}/{TOMBSTONE}", os.F_OK)

    def purge_is_unfinished(self) -> bool:
        """Whether it has a tombstone and more, as a replica has until it is told to purge."""
        return self.is_purged() and os.listdir(self.directory) != [TOMBSTONE]

    def refuse_if_purged(self) -> None:
        """Raise GoneError if the object was purged."""
        if self.is_purged():
            raise GoneError(
                f"{self.id} was purged, and its id is not used again. If Fedora still has it,"
                " delete it in the application too. If a replica still holds it,"
                " `filestore restore SOURCE ID --purged` brings it back.",
                "purged",
            )

    def bag(self, number: int) -> Bag:
        """Return one version, having checked its record against its tag manifest."""
        try:
            bag = self._read_bag(self.bag_directory(number))
        except (FileNotFoundError, NotADirectoryError, ValueError) as error:
            newest = self.newest_number()
            if not 1 <= number <= newest:
                raise NotFoundError(
                    f"{self.id} has no version {number}. Its versions run from 1 to {newest}."
                ) from None
            raise DamageError(
                f"The record of version {number} of {self.id} is missing or damaged. {REPAIR_HINT}"
            ) from error
        except RecursionError:
            raise StorageError(
                f"The metadata in version {number} of {self.id} nests too deeply to be read."
                " Its files are whole, in the object's directory."
            ) from None
        except OSError as error:
            raise storage_error(error, f"read {self.id}") from error
        if bag.version.number != number:
            raise DamageError(f"Version {number} of {self.id} holds another. {REPAIR_HINT}")
        return bag

    def _read_bag(self, directory: str) -> Bag:
        """Read and check a bag's record.

        The bytes are always read, but recent results of parsing them are reused: a record may
        list many thousands of files.
        """
        data = (
            disk.read_file(f"{directory}/{tags.TAG_MANIFEST}"),
            disk.read_file(f"{directory}/{tags.RECORD}"),
        )
        for parsed_data, bag in self._parsed:
            if parsed_data == data:
                return bag
        bag = tags.unseal(*data)
        # A reader goes back and forth between the newest version and those that links name.
        others = self._parsed[:7] if len(data[1]) < 64 * 1024 else ()
        self._parsed = ((data, bag), *others)
        return bag

    def is_still(self, newest: int, seal: str) -> bool:
        """Whether the newest version is still that one, with its record intact.

        It reads what `bag` reads, and parses nothing. False only means that the caller must look
        closer: an object with events or a tombstone gives it too, as does any failure to read.
        """
        bag = self.bag_directory(newest)
        try:
            # Listing the two folders does what `refresh` does.
            if not {TOMBSTONE, EVENTS}.isdisjoint(os.listdir(self.directory)):
                return False
            if self.numbers()[-1:] != [newest]:
                return False
            tag_manifest = disk.read_file(f"{bag}/{tags.TAG_MANIFEST}")
            record_line = f"{sha256_of(disk.read_file(f'{bag}/{tags.RECORD}'))}  {tags.RECORD}\n"
        except OSError:
            return False
        return sha256_of(tag_manifest) == seal and record_line.encode() in tag_manifest

    def head(self) -> Bag | None:
        """Return the newest version, withdrawn or not, or None. Raise GoneError if purged."""
        number = self.newest_number()
        self.refuse_if_purged()
        return self.bag(number) if number else None

    def history(self) -> Iterator[Version]:
        """Yield every version, oldest first."""
        for number in range(1, self.newest_number() + 1):
            yield self.bag(number).version

    def path_of(self, version: Version, file: File) -> str:
        """Return where a file of a version lies on disk."""
        return f"{self.bag_directory(version.number)}/{file.path}"

    def deletions(self, head: Version | None = None) -> Deletions:
        """Return the deletions in force. Pass the newest version as `head` to save a read."""
        number = head.number if head else self.newest_number()
        known = self._deletions
        if number and number != known[0]:
            head = head or self.bag(number).version
            known = self._deletions = number, read_deletions(self.bag_directory(number), head)
        return known[1]

    def is_deleted(self, version: Version, file: File, head: Version | None = None) -> bool:
        """Whether a later version has deleted this file, so that it must not be served."""
        newest = head.number if head else self.newest_number()
        return version.number < newest and self.deletions(head).covers(version, file)

    def refuse_if_deleted(self, version: Version, file: File, head: Version | None = None) -> None:
        """Raise GoneError if the file `is_deleted`."""
        if self.is_deleted(version, file, head):
            raise GoneError(
                f"{file.path} in version {version.number} of {version.id} was deleted."
                f" `filestore revert ID {version.number}` brings it back.",
                "deleted",
            )

    def refuse_if_last_deleted(self, version: Version, selects: FileTest) -> None:
        """Raise GoneError if the last matching file before `version` was deleted.

        This tells a deleted file from one that never was, when `version` has no match.
        """
        if not self.deletions():
            return
        for number in range(version.number - 1, 0, -1):
            earlier = self.bag(number).version
            if file := next(filter(selects, earlier.files), None):
                self.refuse_if_deleted(earlier, file)
                return

    def file(self, version: Version, path: str | None = None, *, role: str | None = None) -> File:
        """Return a file as `Version.file` does, but raise GoneError if it was deleted."""

        def is_meant(file: File) -> bool:
            if path is None:
                return file.role == (role or ORIGINAL)
            return path == file.name or file.path in (path, f"data/{path}")

        try:
            file = version.file(path, role=role)
        except NotFoundError:
            self.refuse_if_last_deleted(version, is_meant)
            raise
        self.refuse_if_deleted(version, file)
        return file

    def is_known_damaged(self, version: Version, file: File) -> bool:
        """Whether an audit found this file damaged. For a sound object it costs one lookup."""
        mark = damage_marks.read(self.root_path, self.address)
        if not mark:
            return False
        if not mark.time:
            return True
        number = min(version.number, mark.newest)
        if {file.path, "*"}.isdisjoint(mark.files.get(str(number), ())):
            return False
        # A version made since the audit has either a link to the bad file, or new bytes.
        paths = f"{self.bag_directory(number)}/{file.path}", self.path_of(version, file)
        return number == version.number or (
            all(map(disk.exists, paths)) and os.path.samefile(*paths)
        )

    def refuse_if_known_damaged(self, version: Version, file: File) -> None:
        """Raise DamageError if an audit found this file damaged."""
        with storage_errors(f"read what is known of damage to {version.id}"):
            if self.is_known_damaged(version, file):
                raise DamageError(
                    f"{file.path} in version {version.number} of {version.id} was found damaged"
                    f" by an audit. {REPAIR_HINT}"
                )

    def is_suspect(self) -> bool:
        """Whether a reader has met damage since the last audit. Only its first file is noted."""
        with storage_errors(f"read what is known of damage to {self.address}"):
            mark = damage_marks.read(self.root_path, self.address)
        return bool(mark and mark.is_from_reader)

    def refuse_unchecked_part(self) -> None:
        """Raise DamageError, before a byte range is served, if a reader has met damage.

        A client whose download was broken off for damage will ask for the rest, and a range
        cannot be checked.
        """
        if self.is_suspect():
            raise DamageError(
                f"A reader has met damage in {self.id}, and a part of a file cannot be checked."
                f" {REPAIR_HINT}"
            )

    def open(self, version: Version, file: File) -> BinaryIO:
        """Open a payload file. Reading it to the end checks its digest."""
        return io.BufferedReader(self.open_unbuffered(version, file))

    def open_unbuffered(self, version: Version, file: File) -> CheckedReader:
        """Open a payload file as `open` does, with no buffer."""
        what = f"{file.path} in version {version.number} of {version.id}"
        self.refuse_if_deleted(version, file)
        self.refuse_if_known_damaged(version, file)
        suspect = partial(self.suspect, version, file)
        try:
            with storage_errors(f"read {what}"):
                raw = open_recorded(self.path_of(version, file), what)
            if os.fstat(raw.fileno()).st_size != file.size:
                raw.close()
                raise DamageError(f"{what} does not have its recorded size. {REPAIR_HINT}")
        except DamageError:
            suspect()
            raise
        return CheckedReader(raw, file.size, {"sha256": file.sha256}, what, suspect)

    def suspect(self, version: Version, file: File) -> None:
        """Mark the object, so that `health` and the next audit learn that this file is bad."""
        if not self.is_purged():
            damage_marks.suspect(
                self.root_path, self.address, version.id, version.number, file.path
            )

    def refuse_if_known_missing(self, newest: int) -> None:
        """Raise DamageError if an audit knows of a version after `newest`, which is lost.

        A version that took the number of a lost one would start a rival history.
        """
        mark = damage_marks.read(self.root_path, self.address)
        if mark and (mark.newest > newest or not (mark.time or newest)):
            what = f"Version {mark.newest} of {self.id}" if newest else self.id
            raise DamageError(
                f"{what} is known to be missing, and a change now would start a second history."
                f" {REPAIR_HINT} If no copy is left, use another id."
            )

    def read_note(self, name: str) -> Any:
        """Return the parsed JSON file `name` beside the bag, such as the tombstone, or None."""
        with storage_errors(f"read {name} of {self.id}"):
            try:
                return json.loads(disk.read_file(f"{self.directory}/{name}"))
            except FileNotFoundError:
                return None
            except ValueError as error:
                raise DamageError(
                    f"{self.directory}/{name} is damaged. Copy it back from a replica or a backup."
                ) from error

    def event_names(self) -> list[str]:
        """Return the paths of the object's events, relative to its directory, oldest first."""
        try:
            return sorted(f"{EVENTS}/{name}" for name in os.listdir(f"{self.directory}/{EVENTS}"))
        except FileNotFoundError:
            return []


def refuse_if_withdrawn(head: Version) -> None:
    """Raise GoneError if `head`, an object's newest version, is a withdrawal."""
    if head.withdrawn:
        raise GoneError(
            f"{head.id} was withdrawn on {head.created[:10]}."
            " `filestore revert ID` brings it back.",
            "withdrawn",
        )
