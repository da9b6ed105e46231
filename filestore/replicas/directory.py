"""A store on a filesystem, as something to audit, copy from and copy to."""

import errno
import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO

from filestore.bag.tags import ENTRIES, TAG_MANIFEST, Bag
from filestore.errors import ConfigurationError, DamageError, storage_errors
from filestore.fs import disk
from filestore.index.findings import Report
from filestore.replicas import known_damage
from filestore.replicas.contract import Copy, Delivery, Inspection, Place, RepairSources
from filestore.replicas.fetcher import Fetcher
from filestore.replicas.inspector import Inspector
from filestore.store import sharing, sidecars, top_level
from filestore.store.commit import publish_object, publish_objects, publish_versions
from filestore.store.lookup import at
from filestore.store.objects import BESIDE_THE_BAG, QUARANTINE, TOMBSTONE, StoredObject, is_number
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in


class DirectoryPlace(Place):
    """The store, or a replica in a directory, which has the same layout."""

    is_local = True

    def __init__(self, root: Root) -> None:
        self.root, self.name = root, root.path

    def identify(self, expected: str | None = None) -> str:
        """Return the id of the store in this directory."""
        return self.root.identify()

    def prepare(self, store_id: str) -> None:
        """Make an empty directory a copy of this store. Raise if it holds anything else."""
        if self.root.expected_id not in (None, store_id):
            raise ConfigurationError(
                f"The copy is of the store {store_id}, not {self.root.expected_id}."
                " Check the source and REPOSITORY_FILESTORE_ID."
            )
        self.root.open_for_writing(store_id)
        if self.identify() != store_id:
            raise ConfigurationError(
                f"{self.name} holds another store ({self.identify()}, not {store_id})."
                " Use an empty directory, or one that holds a copy of the same store."
            )

    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]:
        """Yield every object's address, as `Root.addresses` does."""
        return self.root.addresses(unreadable, since=since)

    def copy(self, address: str) -> "DirectoryCopy":
        """Return this directory's copy of an object, which need not exist."""
        return DirectoryCopy(self.root, at(self.root, address))

    def file_sizes(self, folder: str) -> dict[str, int]:
        """Return the size of each file below `folder`, by relative path."""
        top = f"{self.root.path}/{folder}"
        entries = disk.walk(top) if disk.exists(top) else ()
        return {path: entry.stat().st_size for path, entry in entries if entry.is_file()}

    def read_file(self, path: str) -> bytes:
        """Return the contents of a file, by its path from the root."""
        return disk.read_file(f"{self.root.path}/{path}")

    def write_file(self, path: str, data: bytes) -> None:
        """Write a file durably, whole or not at all, creating its folders."""
        steps = path.split("/")
        folders = ["/".join([self.root.path, *steps[:end]]) for end in range(len(steps))]
        with staging_in(self.root) as staging:
            self.root.make_directories(folders[-1])
            staging.publish_file(f"{self.root.path}/{path}", data)
            disk.sync(folders[:-1])

    def lacking(self, addresses: Sequence[str]) -> list[str]:
        """Return the addresses that have no directory here."""
        return [
            address for address in addresses if not os.path.lexists(f"{self.root.path}/{address}")
        ]

    def install_new_objects(self, offers: Iterable[tuple[Sequence[Bag], Copy]]) -> dict[str, int]:
        """Add new objects with shared syncs. Return the payload bytes sent, by address."""
        with staging_in(self.root) as staging:
            fetched = {}
            for bags, source in offers:
                fetcher = Fetcher(staging, RepairSources([source]), {})
                directory, refused = fetcher.lay_out(bags, with_top=True)
                if not refused:
                    fetched[directory] = at(self.root, source.address), fetcher
            # The first proof syncs for all.
            bytes_sent = {stored.address: fetcher.prove() for stored, fetcher in fetched.values()}
            staged = {directory: stored for directory, (stored, _) in fetched.items()}
            for directory in publish_objects(staging, staged) if staged else ():
                del bytes_sent[staged[directory].address]
        return bytes_sent

    def marked(self, address: str) -> Report | None:
        """Return the report in an object's damage mark, or None."""
        return known_damage.report_on(self.root, address)

    def all_marked(self) -> Iterator[Report]:
        """Return the report in each damage mark, lazily."""
        return known_damage.reports(self.root)

    def mark(self, report: Report) -> None:
        """Write or clear an object's damage mark, according to `report`."""
        known_damage.keep(self.root, report)


class DirectoryCopy(Copy):
    """One object in the store, or in a replica that is a directory."""

    def __init__(self, root: Root, stored: StoredObject) -> None:
        self.root, self.stored = root, stored
        self.address, self.place = stored.address, root.path
        self._inspector = Inspector(by_inode=root.keeps_inodes)
        stored.refresh()

    def exists(self) -> bool:
        """Whether the object's directory is there."""
        return disk.exists(self.stored.directory)

    def numbers(self) -> list[int]:
        """Return the numbers of the versions that are on disk, in order."""
        return self.stored.numbers()

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        """Open a file of one version. Anything but a regular file raises OSError."""
        return _open_regular(f"{self.stored.bag_directory(number)}/{path}")

    def read(self, number: int, path: str) -> bytes:
        """Return a version's tag file, read from the disk and not the page cache."""
        return self._inspector.read(f"{self.stored.bag_directory(number)}/{path}")

    def spares(self, path: str) -> Iterator[BinaryIO]:
        """Yield the top-level bag's file at `path`, and those in quarantine."""
        shelves = f"{glob.escape(self.stored.directory)}/{QUARANTINE}/*"
        for spare in [
            f"{self.stored.directory}/{path}",
            *glob.glob(f"{shelves}/{glob.escape(path)}"),
        ]:
            try:
                stream = _open_regular(spare)
            except OSError:
                continue
            yield stream

    def inspect(self, number: int, expected: Mapping[str, str]) -> Inspection:
        """Measure a version's files. What versions share by hard links is read once."""
        entries = dict(disk.walk(self.stored.bag_directory(number)))
        return self._inspector.inspect(entries, expected)

    @contextmanager
    def between_commits(self) -> Iterator[None]:
        """Hold the object's lock, shared, so that no commit is half done."""
        with self.root.lock_shared(self.address):
            self.stored.refresh()
            yield

    def top_number(self, newest: Bag | None = None) -> int:
        """Return the version that the top-level bag is proved to have been, or 0."""
        if newest and not top_level.is_behind(self.stored, newest.tag_manifest):
            return newest.version.number
        return self.stored.proved_top_number()

    def inspect_top(self, expected: Mapping[str, str]) -> Inspection:
        """Measure the top-level bag's files."""
        return self._inspector.inspect(top_level.bag_entries(self.stored.directory), expected)

    def strays(self) -> list[str]:
        """Return the paths in the object's directory that do not belong there."""
        directory = self.stored.directory
        paths = sorted(set(os.listdir(directory)) - ENTRIES - BESIDE_THE_BAG)
        with suppress(FileNotFoundError):
            names = os.listdir(f"{directory}/versions")
            paths += [f"versions/{name}" for name in names if not is_number(name)]
        return paths

    def set_strays_aside(self) -> list[str]:
        """Move the `strays` to quarantine, and return their paths."""
        if paths := self.strays():
            with staging_in(self.root) as staging, staging.changing(self.stored):
                for path in paths:
                    self._remove_stray(path, sidecars.stamp())
        return paths

    def note_names(self) -> list[str]:
        """Return the paths of the events, and of the tombstone if there is one."""
        return [*self.stored.event_names(), *([TOMBSTONE] if self.is_purged() else [])]

    def is_purged(self) -> bool:
        """Whether the object has a tombstone."""
        return self.stored.is_purged()

    def has_remains_after_purge(self) -> bool:
        """Whether the object has a tombstone and anything else."""
        return self.stored.purge_is_unfinished() or bool(self.is_purged() and self._kept_apart())

    def _kept_apart(self) -> list[str]:
        """Return the folders outside the object in which a recovery has left histories of it."""
        places = sidecars.replaced_histories, sidecars.waiting_room
        return [path for place in places if disk.exists(path := place(self.root, self.address))]

    def read_note(self, name: str) -> bytes:
        """Return the contents of the tombstone or of an event."""
        return disk.read_file(f"{self.stored.directory}/{name}")

    def write_note(self, name: str, data: bytes | None) -> None:
        """Write the tombstone or an event durably. If `data` is None, remove it."""
        with staging_in(self.root) as staging, staging.changing(self.stored):
            if data is None:
                sidecars.remove_note(self.stored, name)
            else:
                sidecars.write_note(staging, self.stored, name, data)

    def destroy(self, tombstone: bytes) -> None:
        """Remove everything but a tombstone."""
        if self.is_purged() and not self.has_remains_after_purge():
            return
        with staging_in(self.root) as staging, staging.changing(self.stored):
            sidecars.destroy(staging, self.stored, tombstone)
            disk.remove(sharing.cache_path(self.root, self.stored))
            for folder in self._kept_apart():
                disk.remove(folder)
                disk.sync([os.path.dirname(folder)])

    def install(self, bags: Sequence[Bag], repair_sources: RepairSources) -> Delivery:
        """Stage these versions, read them back from the disk, and publish the whole ones."""
        with staging_in(self.root) as staging:
            fetcher = Fetcher(staging, repair_sources, self._intact(bags))
            staged, refused = fetcher.lay_out(
                bags, with_top=not os.path.isdir(self.stored.directory)
            )
            whole = [bag.version.number for bag in bags if bag.version.number not in refused]
            if not whole:
                return Delivery(0, refused)
            bytes_sent = fetcher.prove()
            with self.root.lock(self.address):
                self._publish(staging, staged, whole)
        return Delivery(bytes_sent, refused)

    def _publish(self, staging: Staging, staged: str, numbers: list[int]) -> None:
        stored = self.stored
        stored.refresh()
        if not os.path.isdir(stored.directory):
            publish_object(staging, staged, stored)
        elif not self.is_purged():
            self.root.make_directories(f"{stored.directory}/versions")
            absent = [
                number for number in numbers if not os.path.lexists(stored.bag_directory(number))
            ]
            with suppress(DamageError):  # a still newer version is missing: the top must stay
                publish_versions(staging, staged, stored, absent)

    def _intact(self, bags: Sequence[Bag]) -> dict[str, str]:
        """Return the paths of good copies that are here already of these bags' payload."""
        digests = {file.sha256 for bag in bags for file in bag.version.files}
        return sharing.find_intact(self.root, self.stored, max(self.numbers(), default=0), digests)

    def replace_damaged(
        self, bag: Bag, damage: Inspection, repair_sources: RepairSources
    ) -> dict[str, str]:
        """Replace a version's damaged files, and return what was done, by path.

        What is replaced, and any extra file, goes to quarantine.
        """
        contents, stored = bag.contents(), self.stored
        done, replacements = {}, {}
        with staging_in(self.root) as staging:
            bad = [path for path in damage.bad_paths(contents) if path in contents]
            newest, digests = max(self.numbers()), {contents[path] for path in bad}
            fetcher = Fetcher(
                staging, repair_sources, sharing.find_intact(self.root, stored, newest, digests)
            )
            for path in bad:
                with suppress(DamageError):
                    staged = staging.new_path()
                    done[path] = f"replaced from {fetcher.fetch(bag, path, contents[path], staged)}"
                    replacements[path] = staged
            fetcher.prove()
            shelf, inside = sidecars.stamp(), f"versions/{bag.version.number}"
            with staging.changing(stored):
                stored.refuse_if_purged()
                for path in damage.extra:
                    self._remove_stray(f"{inside}/{path}", shelf)
                    done[path] = "set aside"
                if "data" in damage.measured:
                    self.root.make_directories(f"{stored.directory}/{inside}/data")
                    done["data"] = "made again"
                for path, staged in replacements.items():
                    target = f"{stored.directory}/{inside}/{path}"
                    if os.path.lexists(target):
                        sidecars.set_aside(self.root, stored, f"{inside}/{path}", shelf)
                    self.root.make_directories(os.path.dirname(target))
                    staging.move(staged, target)
                directory = f"{stored.directory}/{inside}"
                folders = [entry.path for _, entry in disk.walk(directory) if entry.is_dir()]
                staging.sync([directory, *folders])
        self._inspector.forget()
        return done

    def _remove_stray(self, path: str, shelf: str) -> None:
        """Move something that does not belong to quarantine. The caller holds the lock."""
        if os.path.lexists(f"{self.stored.directory}/{path}"):
            sidecars.set_aside(self.root, self.stored, path, shelf)
            disk.remove(f"{self.stored.directory}/{path}")

    def finish_install(self) -> None:
        """Bring the top-level bag forward, if a killed `install` left it behind."""
        for number in self.numbers()[-1:]:
            newest = disk.read_file(f"{self.stored.bag_directory(number)}/{TAG_MANIFEST}")
            if top_level.is_behind(self.stored, newest):
                with suppress(DamageError):  # a still newer version is missing: the top must stay
                    self.finish_top()

    def finish_top(self) -> None:
        """Make the top-level bag that of the newest version."""
        with (
            storage_errors("finish the top-level bag"),
            staging_in(self.root) as staging,
            staging.changing(self.stored),
        ):
            self.stored.refuse_if_purged()
            top_level.bring_forward(staging, self.stored, self.stored.newest_number())


def _open_regular(path: str) -> BinaryIO:
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "it is not a regular file")
    return open(path, "rb", buffering=0)
