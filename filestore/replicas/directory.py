"""A store on a filesystem, as something to audit, copy from and copy to."""

import errno
import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO

from filestore.bag.tags import ENTRIES, TAG_MANIFEST, Bag
from filestore.errors import ConfigurationError, DamageError, storage_errors
from filestore.fixity import known_damage
from filestore.fixity.findings import Report
from filestore.fixity.inspector import Inspector
from filestore.replicas.contract import Copy, Delivery, Inspection, Place, Supply
from filestore.replicas.fetcher import Fetcher
from filestore.store import disk, sharing, sidecars, top_level
from filestore.store.commit import publish_object, publish_objects, publish_versions
from filestore.store.lookup import at
from filestore.store.objects import BESIDE_THE_BAG, QUARANTINE, TOMBSTONE, StoredObject, is_number
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in


class DirectoryPlace(Place):
    is_local = True

    def __init__(self, root: Root) -> None:
        self.root, self.name = root, root.path

    def identify(self, expected: str | None = None) -> str:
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

    def file_sizes(self, folder: str) -> dict[str, int]:
        top = f"{self.root.path}/{folder}"
        entries = disk.walk(top) if disk.exists(top) else ()
        return {path: entry.stat().st_size for path, entry in entries if entry.is_file()}

    def read_file(self, path: str) -> bytes:
        return disk.read_file(f"{self.root.path}/{path}")

    def write_file(self, path: str, data: bytes) -> None:
        steps = path.split("/")
        folders = ["/".join([self.root.path, *steps[:end]]) for end in range(len(steps))]
        with staging_in(self.root) as staging:
            self.root.make_directories(folders[-1])
            staging.publish_file(f"{self.root.path}/{path}", data)
            disk.sync(folders[:-1])

    def lacking(self, addresses: Sequence[str]) -> list[str]:
        return [each for each in addresses if not os.path.lexists(f"{self.root.path}/{each}")]

    def take_new(self, offers: Iterable[tuple[Sequence[Bag], Copy]]) -> dict[str, int]:
        with staging_in(self.root) as staging:
            fetched = {}
            for bags, source in offers:
                fetcher = Fetcher(staging, Supply([source]), {})
                directory, refused = fetcher.lay_out(bags, with_top=True)
                if not refused:
                    fetched[directory] = at(self.root, source.address), fetcher
            # The first proof syncs for all.
            sent = {stored.address: fetcher.prove() for stored, fetcher in fetched.values()}
            staged = {directory: stored for directory, (stored, _) in fetched.items()}
            for directory in publish_objects(staging, staged) if staged else ():
                del sent[staged[directory].address]
        return sent

    def marked(self, address: str) -> Report | None:
        return known_damage.report_on(self.root, address)

    def all_marked(self) -> Iterator[Report]:
        return known_damage.reports(self.root)

    def mark(self, report: Report) -> None:
        known_damage.keep(self.root, report)


class DirectoryCopy(Copy):
    def __init__(self, root: Root, stored: StoredObject) -> None:
        self.root, self.stored = root, stored
        self.address, self.place = stored.address, root.path
        self._inspector = Inspector(root.keeps_inodes)
        stored.refresh()

    def exists(self) -> bool:
        return disk.exists(self.stored.directory)

    def numbers(self) -> list[int]:
        return self.stored.numbers()

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        return _open_regular(f"{self.stored.bag_directory(number)}/{path}")

    def read(self, number: int, path: str) -> bytes:
        return self._inspector.read(f"{self.stored.bag_directory(number)}/{path}")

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
        entries = dict(disk.walk(self.stored.bag_directory(number)))
        return self._inspector.inspect(entries, expected)

    @contextmanager
    def at_rest(self) -> Iterator[None]:
        with self.root.keep_writers_out(self.address):
            self.stored.refresh()
            yield

    def top_number(self, newest: Bag | None = None) -> int:
        if newest and not top_level.is_behind(self.stored, newest.tag_manifest):
            return newest.version.number
        return self.stored.proved_top_number()

    def inspect_top(self, expected: Mapping[str, str]) -> Inspection:
        return self._inspector.inspect(top_level.bag_entries(self.stored.directory), expected)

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
                    self._remove_stray(path, sidecars.stamp())
        return paths

    def note_names(self) -> list[str]:
        return [*self.stored.event_names(), *([TOMBSTONE] if self.is_purged() else [])]

    def is_purged(self) -> bool:
        return self.stored.is_purged()

    def outlives_purge(self) -> bool:
        return self.stored.purge_is_unfinished()

    def read_note(self, name: str) -> bytes:
        return disk.read_file(f"{self.stored.directory}/{name}")

    def write_note(self, name: str, data: bytes | None) -> None:
        with staging_in(self.root) as staging, staging.changing(self.stored):
            if data is None:
                sidecars.remove_note(self.stored, name)
            else:
                sidecars.write_note(staging, self.stored, name, data)

    def destroy(self, tombstone: bytes) -> None:
        if self.is_purged() and not self.outlives_purge():
            return
        with staging_in(self.root) as staging, staging.changing(self.stored):
            sidecars.destroy(staging, self.stored, tombstone)
            disk.remove(sharing.cache_path(self.root, self.stored))

    def install(self, bags: Sequence[Bag], supply: Supply) -> Delivery:
        with staging_in(self.root) as staging:
            fetcher = Fetcher(staging, supply, self._intact(bags))
            staged, refused = fetcher.lay_out(bags, not os.path.isdir(self.stored.directory))
            whole = [bag.version.number for bag in bags if bag.version.number not in refused]
            if not whole:
                return Delivery(0, refused)
            sent = fetcher.prove()
            with self.root.lock(self.address):
                self._publish(staging, staged, whole)
        return Delivery(sent, refused)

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
        wanted = {file.sha256 for bag in bags for file in bag.version.files}
        return sharing.find_intact(self.root, self.stored, max(self.numbers(), default=0), wanted)

    def mend(self, bag: Bag, damage: Inspection, supply: Supply) -> dict[str, str]:
        contents, stored = bag.contents(), self.stored
        done, replacements = {}, {}
        with staging_in(self.root) as staging:
            bad = [path for path in damage.bad_paths(contents) if path in contents]
            newest, wanted = max(self.numbers()), {contents[path] for path in bad}
            fetcher = Fetcher(
                staging, supply, sharing.find_intact(self.root, stored, newest, wanted)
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
            staging.changing(self.stored),
        ):
            self.stored.refuse_if_purged()
            top_level.bring_forward(staging, self.stored, self.stored.newest_number())


def _open_regular(path: str) -> BinaryIO:
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "it is not a regular file")
    return open(path, "rb", buffering=0)
