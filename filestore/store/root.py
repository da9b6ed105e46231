"""The root directory: recognising a store, creating one, and walking its objects.

Its working files are below `.filestore/`, and a store opens without any of them:

- `staging/`, `locks`, `contents/`: writes under way, locks and caches.
- `index.sqlite`: the index, which `filestore reindex` rebuilds.
- `changes.log`: the change log. If it is lost, its readers look at every object once.
- `damaged/NAME`: what was last found wrong with the object whose directory is called NAME.
  Without it, the bad files are served until the next audit.
- `replicas/`: the name of each replica that the store was sent to. The index knows them too.
- `migration.sqlite`: where each object stands in the migration. A whole run makes it again.
- `dirty/NAME`: the writes to Fedora that a bag may lack. Without it, `verify` still names the
  object, but `rebuild` cannot close it. Release 1.1 used `gateway/` and `relinking/`.
- `held/NAME`: why an object waits for a recovery, and the plan. A lost hold is found again.
- `joining/NAME`: an object's own history while it is joined with a replica's. Never remove it.
- `witness/`, `witness.txt`: how a copy of the store knows that it is one.
- `rebuilding/`, `rebuilt/`: an unfinished rebuild, and a container rebuilt under a new name.
- `bookmark.json`: in a replica, how far it has followed the store's change log.
"""

import errno
import json
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

from filestore.errors import ConfigurationError, storage_errors
from filestore.fs import disk, locks
from filestore.store.address import walk_addresses

FORMAT = 1
MARKER = "filestore.json"
# What a directory may hold and still count as empty. The README is written before the marker.
_BEGINNINGS = {".filestore", "lost+found"}


def marker_bytes(store_id: str, **further: str) -> bytes:
    """Return the contents of filestore.json, the file that marks a directory as a store."""
    return json.dumps({"format": FORMAT, "id": store_id, **further}, indent=1).encode() + b"\n"


def parse_marker(data: bytes, where: str) -> str:
    """Return the store's id from its filestore.json. Raise if that is damaged or too new."""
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
    """A store's root directory.

    Once it has seen a store there, it accepts no other store and never creates one.
    """

    def __init__(self, path: str, expected_id: str | None = None) -> None:
        self.path = os.path.abspath(path)
        self.expected_id = expected_id
        self.private = f"{self.path}/.filestore"
        self.staging = f"{self.private}/staging"
        self.access = disk.PLAIN
        self._lock_file = f"{self.private}/locks"
        self._writable = False
        self._was_there = os.path.exists(f"{self.path}/{MARKER}")
        self._seen_id = expected_id
        self.swept_at: float | None = None

    def identify(self) -> str:
        """Return the store's id. Raise if there is no store here, or the wrong one.

        A missing mount must not look like an empty store.
        """
        if sys.getfilesystemencoding() != "utf-8":
            raise ConfigurationError(
                "This locale does not write file names in UTF-8, as manifests do. Set PYTHONUTF8=1."
            )
        with storage_errors("open the store"):
            try:
                store_id = parse_marker(self._read_marker(), self.path)
            except (FileNotFoundError, NotADirectoryError):
                raise ConfigurationError(
                    f"{self.path} is not a filestore: it has no {MARKER}. Is the volume mounted?",
                    "no-store",
                ) from None
        if self._seen_id not in (None, store_id):
            raise ConfigurationError(
                f"{self.path} holds the store {store_id}, not {self._seen_id}."
                " Is the right volume mounted, and is REPOSITORY_FILESTORE_ID right?"
            )
        self._seen_id, self._was_there = store_id, True
        return store_id

    def _read_marker(self) -> bytes:
        try:
            return disk.read_file(f"{self.path}/{MARKER}")
        except FileNotFoundError:
            self.refresh()
            return disk.read_file(f"{self.path}/{MARKER}")

    def refresh(self) -> None:
        """Drop the NFS client's cache of names, to see a store that another client created."""
        for folder in (os.path.dirname(self.path), self.path, self.private):
            disk.refresh(folder)

    @cached_property
    def keeps_inodes(self) -> bool:
        """Whether equal inode numbers on this filesystem prove two names to be one file."""
        return disk.keeps_inodes(self.path)

    @cached_property
    def lacks_journal(self) -> bool:
        """Whether the store is on ext4 without a journal, which needs further syncs."""
        return disk.lacks_journal(self.path)

    def overlaps(self, directory: str) -> bool:
        """Whether `directory` is the store, lies inside it, or contains it."""
        store, other = os.path.realpath(self.path), os.path.realpath(directory)
        return os.path.commonpath([store, other]) in (store, other)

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

    def strays(self) -> list[str]:
        """Return the names in the root that are neither the store's files nor its pair tree."""
        with storage_errors(f"list {self.path}"), os.scandir(self.path) as entries:
            names = {entry.name for entry in entries if len(entry.name) != 2 or not entry.is_dir()}
        return sorted(names - _BEGINNINGS - {MARKER, "README.txt", ".filestore-records"})

    def is_yet_to_be_created(self) -> bool:
        """Whether there is no store yet, and the first write would create one."""
        return self.expected_id is None and not self._was_there and self.is_blank()

    def open_for_writing(self, new_id: str | None = None) -> None:
        """Check that the store is there, or create it if that is allowed.

        `new_id` is the id to create it with, when it is to be a copy of another store.
        """
        if self._writable:
            self.identify()
            if not os.path.isdir(self.staging):
                self._make_private()
            return
        with storage_errors(f"prepare {self.path} for writing"):
            self.refresh()
            if self.is_yet_to_be_created() or (new_id and not self._was_there and self.is_blank()):
                self._create(new_id)
            self.identify()
            self._make_private()
        self._writable = True

    def _create(self, new_id: str | None) -> None:
        import uuid

        disk.make_directories(self.path, disk.PLAIN)
        if os.stat(self.path).st_mode & 0o011 == 0:
            # Made by hand under a tight umask: the web server's user could not enter.
            os.chmod(self.path, 0o755)
        self._make_private()
        with self.lock("create"):
            disk.refresh(self.path)
            if disk.exists(f"{self.path}/{MARKER}"):
                return
            readme = disk.read_file(f"{os.path.dirname(__file__)}/README.txt")
            marker = marker_bytes(new_id or str(uuid.uuid4()))
            for name, data in (("README.txt", readme), (MARKER, marker)):
                staged = f"{self.private}/{name}"
                with open(staged, "wb") as file:
                    file.write(data)
                self.access.grant(staged, 0o644)
                disk.publish(staged, f"{self.path}/{name}")
            disk.sync([os.path.dirname(self.path)])

    def _make_private(self) -> None:
        self.access = disk.Access.below(self.path)
        self.make_directories(self.staging)
        self.create_shared_file(self._lock_file)

    def make_directories(self, path: str) -> None:
        """Make a folder in the store, for all who write it. The store is open for writing."""
        disk.make_directories(path, self.access)

    def create_shared_file(self, path: str) -> None:
        """Make an empty file that all who write the store may change, unless it is there."""
        try:
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o644))
        except FileExistsError:
            return
        access = disk.Access.below(self.path)
        access.grant(path, access.directory_mode & 0o664)

    def check_health(self) -> None:
        """Raise, with the true cause, if the store is not there or its volume takes no writes."""
        self.identify()
        with storage_errors("write to the store"):
            os.listdir(self.path)
            volume = os.statvfs(self.path)
            if volume.f_flag & os.ST_RDONLY:
                raise OSError(errno.EROFS, os.strerror(errno.EROFS), self.path)
            if (volume.f_files and not volume.f_favail) or (
                volume.f_blocks and not volume.f_bavail
            ):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), self.path)

    def lock(
        self, name: str, *, wait: bool = True, shared: bool = False
    ) -> AbstractContextManager[bool]:
        """Return a context manager that holds the named lock, as `locks.hold` does.

        It needs the lock file, which `open_for_writing` creates.
        """
        return locks.hold(self._lock_file, name, wait=wait, shared=shared)

    def lock_shared(self, name: str) -> AbstractContextManager[bool]:
        """Return a shared lock on `name`, which a user who may only read can take too."""
        if not disk.exists(self._lock_file):
            self.refresh()
            if not disk.exists(self._lock_file):
                return nullcontext(enter_result=True)
        return self.lock(name, shared=True)

    def addresses(
        self, unreadable: list[str] | None = None, start: str = "", since: str = ""
    ) -> Iterator[str]:
        """Yield every object's address, in the order of `walk_addresses`.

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
