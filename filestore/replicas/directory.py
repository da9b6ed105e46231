"""A store on a filesystem, as something to audit, copy from and copy to."""

import errno
import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import BinaryIO

from filestore.bag.tags import ENTRIES, TAG_MANIFEST, Bag
from filestore.digests import (
    CHUNK,
    Content,
    forget_cached,
    measure_descriptor,
    measure_on_disk,
    sha256_of,
    start_reading,
)
from filestore.errors import ConfigurationError, DamageError, StorageError, storage_errors
from filestore.fixity import known_damage
from filestore.fixity.findings import Report
from filestore.parallel import Workers, cores
from filestore.replicas.contract import Copy, Delivery, Inspection, Place, Supply
from filestore.store import disk, notes, sharing, top_level
from filestore.store.commit import publish_object, publish_versions
from filestore.store.lookup import at
from filestore.store.objects import BESIDE_THE_BAG, QUARANTINE, TOMBSTONE, StoredObject, is_number
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in

_READ_TOGETHER = 16


class DirectoryPlace(Place):
    is_local = True

    def __init__(self, root: Root) -> None:
        self.root, self.name = root, root.path

    def identify(self) -> str:
        return self.root.identify()

    def prepare(self, store_id: str) -> None:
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
        return self.root.addresses(unreadable, since=since)

    def copy(self, address: str) -> "DirectoryCopy":
        return DirectoryCopy(self.root, at(self.root, address))

    def mark(self, report: Report) -> None:
        known_damage.keep(self.root, report)


class DirectoryCopy(Copy):
    def __init__(self, root: Root, stored: StoredObject) -> None:
        self.root, self.stored = root, stored
        self.address, self.place = stored.address, root.path
        self._by_inode: dict[int, Content | Exception] = {}

    def numbers(self) -> list[int]:
        return self.stored.numbers()

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        return _open_regular(f"{self.stored.bag_directory(number)}/{path}")

    def read(self, number: int, path: str) -> bytes:
        descriptor = os.open(
            f"{self.stored.bag_directory(number)}/{path}", os.O_RDONLY | os.O_NONBLOCK
        )
        try:
            forget_cached(descriptor)
            data = b"".join(iter(lambda: os.read(descriptor, 2**16), b""))
            self._by_inode[os.fstat(descriptor).st_ino] = Content(
                len(data), {"sha256": sha256_of(data)}
            )
        finally:
            os.close(descriptor)
        return data

    def spares(self, path: str) -> Iterator[BinaryIO]:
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
        return self._inspect(dict(disk.walk(self.stored.bag_directory(number))), expected)

    def at_rest(self) -> AbstractContextManager[object]:
        return self.root.keep_writers_out(self.address)

    def top_number(self, newest: Bag | None = None) -> int:
        if newest and not top_level.is_behind(self.stored, newest.tag_manifest):
            return newest.version.number
        return self.stored.proved_top_number()

    def inspect_top(self, expected: Mapping[str, str]) -> Inspection:
        return self._inspect(top_level.bag_entries(self.stored.directory), expected)

    def strays(self) -> list[str]:
        directory = self.stored.directory
        found = sorted(set(os.listdir(directory)) - ENTRIES - BESIDE_THE_BAG)
        with suppress(FileNotFoundError):
            names = os.listdir(f"{directory}/versions")
            found += [f"versions/{name}" for name in names if not is_number(name)]
        return found

    def set_strays_aside(self) -> list[str]:
        if paths := self.strays():
            with staging_in(self.root) as staging, staging.changing(self.stored):
                for path in paths:
                    self._remove_stray(path, notes.stamp())
        return paths

    def _inspect(
        self, entries: Mapping[str, os.DirEntry[str]], expected: Mapping[str, str]
    ) -> Inspection:
        found = Inspection()
        unread = {}
        for path, entry in entries.items():
            if path not in expected:
                if not entry.is_dir(follow_symlinks=False):
                    found.extra.append(path)
            elif entry.inode() not in self._by_inode:
                unread[entry.inode()] = entry
        # One object can be most of a store, so its own files are shared among the cores too.
        is_large = len(unread) > 6 and sum(map(_size, unread.values())) > len(unread) * CHUNK // 4
        files, step = list(unread.values()), 1 if is_large else _READ_TOGETHER
        groups = (files[start : start + step] for start in range(0, len(files), step))
        for measured in Workers(cores() if is_large else 1).map(_measured, groups):
            self._by_inode.update(measured)
        for path in expected:
            present = entries.get(path)
            found.measured[path] = (
                self._by_inode[present.inode()] if present else FileNotFoundError()
            )
        if "data" not in entries and not any(path.startswith("data/") for path in expected):
            found.measured["data"] = FileNotFoundError()
        return found

    def note_names(self) -> list[str]:
        return [*self.stored.event_names(), *([TOMBSTONE] if self.is_purged() else [])]

    def is_purged(self) -> bool:
        return self.stored.is_purged()

    def read_note(self, name: str) -> bytes:
        return disk.read_file(f"{self.stored.directory}/{name}")

    def write_note(self, name: str, data: bytes | None) -> None:
        with staging_in(self.root) as staging, staging.changing(self.stored):
            if data is None:
                notes.remove_note(self.stored, name)
            else:
                notes.write_note(staging, self.stored, name, data)

    def destroy(self, tombstone: bytes) -> None:
        with staging_in(self.root) as staging, staging.changing(self.stored):
            notes.destroy(staging, self.stored, tombstone)
            disk.remove(sharing.cache_path(self.root, self.stored))

    def install(self, bags: Sequence[Bag], supply: Supply) -> Delivery:
        delivery, stored = Delivery(), self.stored
        with staging_in(self.root) as staging:
            fetcher = _Fetcher(staging, supply, self._intact(bags))
            staged = staging.make_directory(staging.new_path())
            staging.make_directory(f"{staged}/versions")
            whole = []
            for bag in bags:
                directory = staging.make_directory(f"{staged}/versions/{bag.version.number}")
                contents = bag.contents()
                staging.make_folders(directory, ["data/", *contents])
                try:
                    for path, digest in contents.items():
                        fetcher.fetch(bag, path, digest, f"{directory}/{path}")
                    whole.append(bag)
                except DamageError as error:
                    delivery.refused[bag.version.number] = str(error)
                    fetcher.forget(directory)
            if not whole:
                return delivery
            if not os.path.isdir(stored.directory):
                top_level.mirror(staging, staged, whole[-1].version.number, whole[-1].contents())
            delivery.sent = fetcher.prove()
            with self.root.lock(self.address):
                self._publish(staging, staged, [bag.version.number for bag in whole])
        return delivery

    def _publish(self, staging: Staging, staged: str, numbers: list[int]) -> None:
        stored = self.stored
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
        wanted = {file.sha256 for bag in bags for file in bag.version.files}
        return sharing.find_intact(self.root, self.stored, max(self.numbers(), default=0), wanted)

    def mend(self, bag: Bag, damage: Inspection, supply: Supply) -> dict[str, str]:
        contents, stored = bag.contents(), self.stored
        done, replacements = {}, {}
        with staging_in(self.root) as staging:
            bad = [path for path in damage.bad_paths(contents) if path in contents]
            newest, wanted = max(self.numbers()), {contents[path] for path in bad}
            fetcher = _Fetcher(
                staging, supply, sharing.find_intact(self.root, stored, newest, wanted)
            )
            for path in bad:
                with suppress(DamageError):
                    staged = staging.new_path()
                    done[path] = f"replaced from {fetcher.fetch(bag, path, contents[path], staged)}"
                    replacements[path] = staged
            fetcher.prove()
            shelf, inside = notes.stamp(), f"versions/{bag.version.number}"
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
                        notes.set_aside(self.root, stored, f"{inside}/{path}", shelf)
                    self.root.make_directories(os.path.dirname(target))
                    staging.move(staged, target)
                directory = f"{stored.directory}/{inside}"
                folders = [entry.path for _, entry in disk.walk(directory) if entry.is_dir()]
                staging.sync([directory, *folders])
        self._by_inode.clear()
        return done

    def _remove_stray(self, path: str, shelf: str) -> None:
        """Move something that does not belong to quarantine. The caller holds the lock."""
        if os.path.lexists(f"{self.stored.directory}/{path}"):
            notes.set_aside(self.root, self.stored, path, shelf)
            disk.remove(f"{self.stored.directory}/{path}")

    def settle(self) -> None:
        for number in self.numbers()[-1:]:
            newest = disk.read_file(f"{self.stored.bag_directory(number)}/{TAG_MANIFEST}")
            if top_level.is_behind(self.stored, newest):
                with suppress(DamageError):  # a still newer version is missing: the top must stay
                    self.finish_top()

    def finish_top(self) -> None:
        with (
            storage_errors("finish the top-level bag"),
            staging_in(self.root) as staging,
            self.root.lock(self.address),
        ):
            self.stored.refuse_if_purged()
            top_level.bring_forward(staging, self.stored, self.stored.newest_number())


class _Fetcher:
    """Brings files into staging: as links to content that is here already, or from a supply."""

    def __init__(self, staging: Staging, supply: Supply, here: dict[str, str]) -> None:
        self._staging, self._supply, self._here = staging, supply, here
        self._arrived: dict[str, str] = {}
        self._payload_bytes = 0

    def fetch(self, bag: Bag, path: str, sha256: str, target: str) -> str:
        staging, is_payload = self._staging, path.startswith("data/")
        if is_payload and sha256 in self._here:
            staging.link(self._here[sha256], target)
            return "another version"
        content, place = self._supply.take(
            bag.version.number,
            path,
            sha256,
            lambda stream: staging.receive(stream, None, {"sha256": sha256}),
        )
        staging.move(staging.received.pop(sha256), target)
        self._arrived[target] = sha256
        if is_payload:
            self._here[sha256] = target
            self._payload_bytes += content.size
        return place

    def forget(self, directory: str) -> None:
        self._staging.abandon(directory)
        inside = f"{directory}/"
        self._here = {key: path for key, path in self._here.items() if not path.startswith(inside)}
        self._arrived = {
            path: key for path, key in self._arrived.items() if not path.startswith(inside)
        }

    def prove(self) -> int:
        """Sync what arrived and read it back from the disk. Returns its payload bytes."""
        self._staging.sync()
        for path, sha256 in self._arrived.items():
            if measure_on_disk(path).sha256 != sha256:
                raise StorageError(
                    f"{self._staging.root.path} did not keep the bytes that were written to it."
                    " Check that disk."
                )
        return self._payload_bytes


def _open_regular(path: str) -> BinaryIO:
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "it is not a regular file")
    return open(path, "rb", buffering=0)


def _size(entry: os.DirEntry[str]) -> int:
    try:
        return entry.stat(follow_symlinks=False).st_size
    except OSError:
        return 0


def _measured(entries: Sequence[os.DirEntry[str]]) -> dict[int, Content | Exception]:
    """By inode. The disk is asked for all before any is waited for."""
    found: dict[int, Content | Exception] = {}
    descriptors = {}
    try:
        for entry in entries:
            try:
                if not entry.is_file(follow_symlinks=False):
                    raise OSError(errno.EINVAL, "it is not a regular file")
                descriptors[entry.inode()] = start_reading(entry.path)
            except OSError as error:
                found[entry.inode()] = error
        for inode, descriptor in descriptors.items():
            try:
                found[inode] = measure_descriptor(descriptor)
            except OSError as error:
                found[inode] = error
    finally:
        for descriptor in descriptors.values():
            os.close(descriptor)
    return found
