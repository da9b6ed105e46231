"""How a replica lies in a bucket. README.txt beside this file describes that for its readers."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import BinaryIO

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.errors import ArchivedError, ConfigurationError, DamageError, StorageError
from filestore.fs import disk
from filestore.fs.digests import CheckedReader, Content, check_promise, measure
from filestore.replicas.bucket_client import BucketClient, Leftover
from filestore.replicas.contract import (
    READ_FAILURES,
    Copy,
    Delivery,
    Inspection,
    Place,
    RepairSources,
)
from filestore.store.address import DEPTH, is_address, walk_addresses
from filestore.store.objects import EVENTS, TOMBSTONE, is_number
from filestore.store.root import MARKER, marker_bytes, parse_marker


class BucketPlace(Place):
    """A replica under a prefix of a cloud bucket."""

    def __init__(self, client: BucketClient) -> None:
        self._client, self.name = client, client.url

    def identify(self, expected: str | None = None) -> str:
        """Return the store's id from the marker. An archived marker can confirm `expected`."""
        try:
            try:
                return parse_marker(self._client.read(MARKER), self.name)
            except ArchivedError:
                if expected and self._client.holds(MARKER, _marker(expected)):
                    return expected
                raise
        except FileNotFoundError:
            raise ConfigurationError(
                f"{self.name} is not a replica: it has no {MARKER}. Check the URL.", "no-store"
            ) from None

    def prepare(self, store_id: str) -> None:
        """Make an empty prefix a replica of this store. Raise if it holds anything else."""
        if set(self._client.names("")) <= {"README.txt"}:
            try:
                readme = disk.read_file(f"{os.path.dirname(__file__)}/README.txt")
                self._client.write_bytes("README.txt", readme)
                self._client.write_bytes(MARKER, _marker(store_id))
            except FileNotFoundError:
                raise ConfigurationError(
                    f"The bucket of {self.name} does not exist. Create it."
                ) from None
        if self.identify(store_id) != store_id:
            raise ConfigurationError(
                f"{self.name} is a replica of another store. Use an empty prefix."
            )

    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]:
        """Yield every object's address in order, resuming at `since`."""
        return walk_addresses(self._client.names, since=since)

    def copy(self, address: str) -> "BucketCopy":
        """Return the bucket's copy of an object, with a client of its own."""
        return BucketCopy(type(self._client)(self.name), address)

    def file_sizes(self, folder: str) -> dict[str, int]:
        """Return the size of each key below `folder`, by relative path."""
        return self._client.sizes(folder)

    def read_file(self, path: str) -> bytes:
        """Return the contents of one key."""
        return self._client.read(path)

    def write_file(self, path: str, data: bytes) -> None:
        """Write one key, whole or not at all."""
        self._client.write_bytes(path, data)

    def tidy(self) -> None:
        """Abort the unfinished uploads that killed writers left in objects."""
        for upload in self._client.uploads(""):
            if is_address("/".join(upload.key.split("/")[:DEPTH])):
                self._client.abort(upload)


def _marker(store_id: str) -> bytes:
    return marker_bytes(store_id, layout="bucket")


def _is_proved_wrong(measured: Content | Exception, sha256: str) -> bool:
    """Whether a file is missing or has another digest. A failure to read proves nothing."""
    if isinstance(measured, Content):
        return measured.sha256 != sha256
    return isinstance(measured, FileNotFoundError)


class BucketCopy(Copy):
    """One object in a bucket: tag files under `versions/`, and payload under `content/`."""

    def __init__(self, client: BucketClient, address: str) -> None:
        self._client, self.address, self.place = client, address, client.url
        self.failures = client.failures
        self._by_key: dict[str, Content | Exception] = {}

    @cached_property
    def _keys(self) -> set[str]:
        return set(self._client.sizes(self.address))

    def _key(self, number: int, path: str, sha256: str) -> str:
        """Return the key of a version's file, relative to the object.

        Payload goes by its digest, and so does a tag file whose name is too long for a key.
        """
        version_key, content_key = f"versions/{number}/{path}", f"content/{sha256}"
        if path.startswith("data/"):
            return content_key
        if version_key in self._keys or not path.startswith("source/"):
            return version_key
        has_room = self._client.has_room_for(f"{self.address}/{version_key}")
        return version_key if has_room and content_key not in self._keys else content_key

    def numbers(self) -> list[int]:
        """Return the numbers of the versions whose tag manifests have arrived, in order."""
        parts = (key.split("/") for key in self._keys if key.startswith("versions/"))
        return sorted(int(p[1]) for p in parts if p[2:] == [tags.TAG_MANIFEST] and is_number(p[1]))

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        """Open a file of one version. A payload file is found by `sha256`."""
        return self._open(self._key(number, path, sha256))

    def _open(self, key: str) -> BinaryIO:
        if key not in self._keys:
            raise FileNotFoundError(key)
        if key.startswith("content/") or "/source/" in key:
            return self._client.open(f"{self.address}/{key}")
        return io.BytesIO(self._client.read(f"{self.address}/{key}"))

    def has_tag_manifest(self, number: int, data: bytes) -> bool:
        """Whether this version's tag manifest is `data`, even if it is archived."""
        return self._client.holds(f"{self.address}/versions/{number}/{tags.TAG_MANIFEST}", data)

    def _measured(self, key: str) -> Content | Exception:
        if key not in self._by_key:
            try:
                with self._open(key) as stream:
                    self._by_key[key] = measure(stream)
            except READ_FAILURES as error:
                self._by_key[key] = error
        return self._by_key[key]

    def inspect(self, number: int, expected: Mapping[str, str]) -> Inspection:
        """Download and measure a version's files, each key only once."""
        inside = f"versions/{number}/"
        present = {key.removeprefix(inside) for key in self._keys if key.startswith(inside)}
        keys = {path: self._key(number, path, digest) for path, digest in expected.items()}
        measured = {path: self._measured(key) for path, key in keys.items()}
        return Inspection(measured, sorted(present - expected.keys()))

    def note_names(self) -> list[str]:
        """Return the keys of the tombstone and the events."""
        return sorted(key for key in self._keys if key == TOMBSTONE or key.startswith(f"{EVENTS}/"))

    def read_note(self, name: str) -> bytes:
        """Return the contents of the tombstone or of an event."""
        return self._client.read(f"{self.address}/{name}")

    def write_note(self, name: str, data: bytes | None) -> None:
        """Write a key below the object. If `data` is None, delete it."""
        if data is None:
            self._client.remove(f"{self.address}/{name}")
            self._keys.discard(name)
        else:
            self._client.write_bytes(f"{self.address}/{name}", data)
            self._keys.add(name)

    def destroy(self, tombstone: bytes) -> None:
        """Delete all but a tombstone, with unfinished uploads and the keys' old versions."""
        client, folder = self._client, f"{self.address}/"
        if not self.is_purged():
            self.write_note(TOMBSTONE, tombstone)
        for key in sorted(self._keys - {TOMBSTONE}):
            self.write_note(key, None)
        for upload in client.uploads(folder):
            client.abort(upload)

        def kept() -> list[Leftover]:
            return [
                leftover
                for leftover in client.versions(folder)
                if leftover.key != folder + TOMBSTONE
            ]

        cause = "They are still listed."
        try:
            versions = kept()
            for version in versions:
                client.remove_version(version)
            if not versions or not kept():
                return
        except StorageError as error:
            cause = str(error)
        raise StorageError(
            f"Old versions of {folder} may remain in {self.place}, with all their bytes. {cause}"
            " Allow them to be listed and deleted, or wait until their lock ends, and retry.",
            "versions-remain",
        )

    def install(self, bags: Sequence[Bag], repair_sources: RepairSources) -> Delivery:
        """Upload these versions and read them back. Each is visible only once it is whole."""
        delivery, finished = Delivery(), set(self.numbers())
        # Content that a finished version names was read back then, and is not fetched again.
        named = repair_sources.digests_in(max(finished)) if finished else set()
        for bag in bags:
            number = bag.version.number
            # The tag manifest is last, and its arrival makes the version visible.
            contents = sorted(bag.contents().items(), key=lambda item: item[0] == tags.TAG_MANIFEST)
            try:
                for path, digest in contents:
                    key = self._key(number, path, digest)
                    if digest in named and key.startswith("content/") and key in self._keys:
                        continue
                    if self._needs_sending(key, digest, finished, repair_sources):
                        size, _ = self._send(number, path, digest, repair_sources)
                        delivery.sent += size if path.startswith("data/") else 0
                named |= {file.sha256 for file in bag.version.files}
            except DamageError as error:
                delivery.refused[number] = str(error)
        return delivery

    def _needs_sending(
        self, key: str, sha256: str, finished: set[int], repair_sources: RepairSources
    ) -> bool:
        """Whether a key is absent, wrong, or archived before it was ever read back."""
        measured = self._measured(key)
        if isinstance(measured, ArchivedError):
            # Unless a finished version names it, it was never read back.
            is_shared = key.startswith("content/")
            return not is_shared or finished.isdisjoint(repair_sources.versions_holding(sha256))
        if isinstance(measured, Exception) and not isinstance(measured, FileNotFoundError):
            raise measured
        return _is_proved_wrong(measured, sha256)

    def _send(
        self, number: int, path: str, sha256: str, repair_sources: RepairSources
    ) -> tuple[int, str]:
        """Upload a good copy of a file and read it back. Return its size and its source."""
        key = self._key(number, path, sha256)
        is_new = key not in self._keys

        def send(stream: BinaryIO) -> Content:
            content = measure(stream, ["md5"])
            check_promise(content, None, {"sha256": sha256})
            stream.seek(0)
            # The second reading is checked too, before the upload is completed.
            checked = CheckedReader(stream, content.size, {"sha256": sha256}, path)
            self._client.write(f"{self.address}/{key}", checked, content.size)
            return content

        uploaded, place = repair_sources.take(number, path, sha256, send)
        self._keys.add(key)
        self._by_key.pop(key, None)
        read_back = self._measured(key)
        if _is_proved_wrong(read_back, sha256):
            if is_new:
                self.write_note(key, None)
            raise StorageError(f"{self.place} did not give back {key} as it was sent. Run again.")
        if isinstance(read_back, Exception) and not (
            isinstance(read_back, ArchivedError)
            and self._client.has_md5(f"{self.address}/{key}", uploaded.digests["md5"])
        ):
            raise read_back
        return uploaded.size, place

    def replace_damaged(
        self, bag: Bag, damage: Inspection, repair_sources: RepairSources
    ) -> dict[str, str]:
        """Upload again the files that are proved wrong. Return what was done, by path.

        A bucket has no quarantine, so what could not be read is left as it is.
        """
        contents = bag.contents()
        done: dict[str, str] = {}
        seal = damage.measured[tags.TAG_MANIFEST]
        if isinstance(seal, Exception) and not isinstance(seal, FileNotFoundError):
            return done  # it may be of another history, whose files are all as they should be
        for path, measured in damage.measured.items():
            if _is_proved_wrong(measured, contents[path]):
                with suppress(DamageError):
                    _, place = self._send(bag.version.number, path, contents[path], repair_sources)
                    done[path] = f"replaced from {place}"
        return done
