"""The root directory: recognising a store, creating one, and walking its objects."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

from filestore.address import walk_addresses
from filestore.errors import ConfigurationError, storage_errors
from filestore.store import disk, locks

FORMAT = 1
MARKER = "filestore.json"
# What a directory may hold and still count as empty. The README is written before the marker.
_BEGINNINGS = {".filestore", "lost+found"}


def marker_bytes(store_id: str, **further: str) -> bytes:
    return json.dumps({"format": FORMAT, "id": store_id, **further}, indent=1).encode() + b"\n"


def parse_marker(data: bytes, where: str) -> str:
    """The store's id. A format that we do not know is refused."""
    try:
        marker = json.loads(data)
        is_newer, store_id = marker["format"] > FORMAT, str(marker["id"])
    except (ValueError, KeyError, TypeError) as error:
        raise ConfigurationError(
            f"{where}/{MARKER} is damaged. Copy it back from a replica or a backup."
        ) from error
    if is_newer:
        raise ConfigurationError(
            f"{where} has format {marker['format']}, and this release reads up to {FORMAT}."
            " Upgrade bagit-filestore."
        )
    return store_id


class Root:
    """A store's directory. Nothing is touched until a method is called."""

    def __init__(self, path: str, expected_id: str | None = None) -> None:
        self.path = os.path.abspath(path)
        self.expected_id = expected_id
        self.private = f"{self.path}/.filestore"
        self.staging = f"{self.private}/staging"
        self.directory_mode = 0o755
        self._lock_file = f"{self.private}/locks"
        self._writable = False
        self.swept_at: float | None = None

    def identify(self) -> str:
        """The store's id, or an error: a missing mount must not look like an empty store."""
        if sys.getfilesystemencoding() != "utf-8":
            raise ConfigurationError(
                "This locale does not write file names in UTF-8, as manifests do. Set PYTHONUTF8=1."
            )
        with storage_errors("open the store"):
            try:
                store_id = parse_marker(disk.read_file(f"{self.path}/{MARKER}"), self.path)
            except (FileNotFoundError, NotADirectoryError):
                raise ConfigurationError(
                    f"{self.path} is not a filestore: it has no {MARKER}. Is the volume mounted?",
                    "no-store",
                ) from None
        if self.expected_id not in (None, store_id):
            raise ConfigurationError(
                f"{self.path} holds the store {store_id}, not {self.expected_id}."
                " Is the right volume mounted, and is REPOSITORY_FILESTORE_ID right?"
            )
        return store_id

    def overlaps(self, directory: str) -> bool:
        ours, theirs = os.path.realpath(self.path), os.path.realpath(directory)
        return os.path.commonpath([ours, theirs]) in (ours, theirs)

    def is_blank(self) -> bool:
        """Whether the directory is missing or empty, so that a store may be created in it."""
        try:
            names = set(os.listdir(self.path))
        except FileNotFoundError:
            return True
        except OSError:
            return False
        if ".filestore" in names:
            names.discard("README.txt")
        return names <= _BEGINNINGS

    def is_awaited(self) -> bool:
        """Whether there is no store yet, and the first write would create one."""
        return self.expected_id is None and self.is_blank()

    def open_for_writing(self, new_id: str | None = None) -> None:
        """Make sure of the store, and create it if that is allowed. `new_id` names a copy."""
        if self._writable:
            # A store that we have seen is never created again: its volume has gone.
            if not os.path.isdir(self.staging):
                self.identify()
                self._make_private()
            return
        with storage_errors(f"prepare {self.path} for writing"):
            if self.is_awaited() or (new_id and self.is_blank()):
                self._create(new_id)
            self.identify()
            self._make_private()
        self._writable = True

    def _create(self, new_id: str | None) -> None:
        import uuid

        disk.make_directories(self.path, 0o755)
        if os.stat(self.path).st_mode & 0o011 == 0:
            # Made by hand under a tight umask: the web server's user could not enter.
            os.chmod(self.path, 0o755)
        self._make_private()
        with self.lock("create"):
            if os.path.exists(f"{self.path}/{MARKER}"):
                return
            readme = disk.read_file(f"{os.path.dirname(__file__)}/README.txt")
            marker = marker_bytes(new_id or str(uuid.uuid4()))
            for name, data in (("README.txt", readme), (MARKER, marker)):
                staged = f"{self.private}/{name}"
                with open(staged, "wb") as file:
                    file.write(data)
                os.chmod(staged, 0o644)
                disk.publish(staged, f"{self.path}/{name}")
            disk.sync([os.path.dirname(self.path)])

    def _make_private(self) -> None:
        # A root that a group may write passes that on, so that several users can deposit.
        self.directory_mode = 0o755 | os.stat(self.path).st_mode & 0o2020
        disk.make_directories(self.staging, self.directory_mode)
        try:
            os.close(os.open(self._lock_file, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        os.chmod(self._lock_file, self.directory_mode & 0o664)

    def lock(self, name: str, *, wait: bool = True) -> AbstractContextManager[bool]:
        return locks.hold(self._lock_file, name, wait=wait)

    def keep_writers_out(self, name: str) -> AbstractContextManager[bool]:
        """A shared lock, which a user who may only read can take too."""
        if not os.path.exists(self._lock_file):
            return nullcontext(True)
        return locks.hold(self._lock_file, name, shared=True)

    def addresses(
        self, unreadable: list[str] | None = None, start: str = "", since: str = ""
    ) -> Iterator[str]:
        """Every object's address, as `walk_addresses` gives them.

        A folder that cannot be listed is an error, or is added to `unreadable`.
        """

        def names_in(folder: str) -> list[str]:
            with storage_errors(f"list {self.path}/{folder}"):
                try:
                    return os.listdir(f"{self.path}/{folder}")
                except (NotADirectoryError, FileNotFoundError):
                    return []
                except OSError:
                    if unreadable is None:
                        raise
                    unreadable.append(folder)
                    return []

        self.identify()
        yield from walk_addresses(names_in, start, since)
        self.identify()
