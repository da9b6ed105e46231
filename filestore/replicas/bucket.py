"""A replica in S3 or Google Cloud Storage. README.txt beside this file describes its layout."""

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, BinaryIO

from filestore.address import walk_addresses
from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.digests import CHUNK, Content, check_promise, chunks_of, measure
from filestore.errors import (
    ConfigurationError,
    DamageError,
    FilestoreError,
    StorageError,
    missing_extra,
)
from filestore.replicas.contract import READ_FAILURES, Copy, Delivery, Inspection, Place, Supply
from filestore.store import disk
from filestore.store.objects import EVENTS, TOMBSTONE, is_number
from filestore.store.root import MARKER, marker_bytes, parse_marker

EXTRAS = {"s3": "s3", "gs": "gcs"}
_BLOCK = 8 * CHUNK
_MOST_PARTS = 9000


@cache
def _filesystem(scheme: str, process: int) -> Any:
    try:
        import fsspec

        return fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=True)
    except ImportError as error:
        raise missing_extra(f"A {scheme}:// replica", EXTRAS[scheme]) from error


class BucketPlace(Place):
    def __init__(self, url: str) -> None:
        self.name = url.rstrip("/")
        self._scheme, _, self._prefix = self.name.partition("://")

    @contextmanager
    def _calling(self) -> Iterator[Any]:
        try:
            yield _filesystem(self._scheme, os.getpid())
        except (FileNotFoundError, FilestoreError):
            raise
        except Exception as error:  # each cloud library has a family of its own
            raise StorageError(
                f"{self.name} failed: {error or type(error).__name__}. Check the bucket's name,"
                " the credentials and the network.",
                "replica-failed",
            ) from error

    def open(self, key: str) -> BinaryIO:
        with self._calling() as bucket:
            stream: BinaryIO = bucket.open(f"{self._prefix}/{key}", "rb", block_size=_BLOCK)
        return stream

    def read(self, key: str) -> bytes:
        with self._calling() as bucket:
            return bytes(bucket.cat_file(f"{self._prefix}/{key}"))

    def write(self, key: str, stream: BinaryIO, size: int) -> None:
        """An object appears only when its upload is complete."""
        block = max(_BLOCK, (size // _MOST_PARTS // CHUNK + 1) * CHUNK)
        with self._calling() as bucket:
            if size <= _BLOCK:
                bucket.pipe_file(f"{self._prefix}/{key}", b"".join(chunks_of(stream)))
                return
            upload = bucket.open(f"{self._prefix}/{key}", "wb", block_size=block, autocommit=False)
            try:
                for chunk in chunks_of(stream):
                    upload.write(chunk)
                upload.close()
            except BaseException:
                upload.discard()
                upload.closed = True
                raise
            upload.commit()

    def write_bytes(self, key: str, data: bytes) -> None:
        self.write(key, io.BytesIO(data), len(data))

    def remove(self, key: str) -> None:
        with self._calling() as bucket:
            bucket.rm_file(f"{self._prefix}/{key}")

    def keys(self, folder: str) -> set[str]:
        """Every key below `folder`, relative to it."""
        start = f"{self._prefix}/{folder}/"
        with self._calling() as bucket:
            found = bucket.find(start.rstrip("/"))
        return {key[len(start) :] for key in found if key.startswith(start) and key[-1] != "/"}

    def _names(self, folder: str) -> list[str]:
        place = f"{self._prefix}/{folder}".rstrip("/")
        with suppress(FileNotFoundError), self._calling() as bucket:
            listed = {key.rstrip("/") for key in bucket.ls(place, detail=False)} - {place}
            return sorted(key.rpartition("/")[2] for key in listed)
        return []

    def identify(self) -> str:
        try:
            return parse_marker(self.read(MARKER), self.name)
        except FileNotFoundError:
            raise ConfigurationError(
                f"{self.name} is not a replica: it has no {MARKER}. Check the URL.", "no-store"
            ) from None

    def prepare(self, store_id: str) -> None:
        if set(self._names("")) <= {"README.txt"}:
            try:
                readme = disk.read_file(f"{os.path.dirname(__file__)}/README.txt")
                self.write_bytes("README.txt", readme)
                self.write_bytes(MARKER, marker_bytes(store_id, layout="bucket"))
            except FileNotFoundError:
                raise ConfigurationError(
                    f"The bucket of {self.name} does not exist. Create it."
                ) from None
        if self.identify() != store_id:
            raise ConfigurationError(
                f"{self.name} is a replica of another store. Use an empty prefix."
            )

    def addresses(self, unreadable: list[str] | None = None, since: str = "") -> Iterator[str]:
        return walk_addresses(self._names, since=since)

    def copy(self, address: str) -> "BucketCopy":
        return BucketCopy(self, address)


def _key(number: int, path: str, sha256: str) -> str:
    return f"content/{sha256}" if path.startswith("data/") else f"versions/{number}/{path}"


class BucketCopy(Copy):
    def __init__(self, bucket: BucketPlace, address: str) -> None:
        self._bucket, self.address, self.place = bucket, address, bucket.name
        self._listing: set[str] | None = None
        self._by_key: dict[str, Content | Exception] = {}

    @property
    def _keys(self) -> set[str]:
        if self._listing is None:
            self._listing = self._bucket.keys(self.address)
        return self._listing

    def numbers(self) -> list[int]:
        parts = (key.split("/") for key in self._keys if key.startswith("versions/"))
        return sorted(int(p[1]) for p in parts if p[2:] == [tags.TAG_MANIFEST] and is_number(p[1]))

    def open(self, number: int, path: str, sha256: str = "") -> BinaryIO:
        return self._open(_key(number, path, sha256))

    def _open(self, key: str) -> BinaryIO:
        if key not in self._keys:
            raise FileNotFoundError(key)
        if key.startswith("content/") or "/source/" in key:
            return self._bucket.open(f"{self.address}/{key}")
        return io.BytesIO(self._bucket.read(f"{self.address}/{key}"))

    def _measured(self, key: str) -> Content | Exception:
        if key not in self._by_key:
            try:
                with self._open(key) as stream:
                    self._by_key[key] = measure(stream)
            except READ_FAILURES as error:
                self._by_key[key] = error
        return self._by_key[key]

    def _holds(self, key: str, sha256: str) -> bool:
        found = self._measured(key)
        return isinstance(found, Content) and found.sha256 == sha256

    def inspect(self, number: int, expected: Mapping[str, str]) -> Inspection:
        inside = f"versions/{number}/"
        present = {key.removeprefix(inside) for key in self._keys if key.startswith(inside)}
        return Inspection(
            {path: self._measured(_key(number, path, digest)) for path, digest in expected.items()},
            sorted(present - expected.keys()),
        )

    def note_names(self) -> list[str]:
        return sorted(key for key in self._keys if key == TOMBSTONE or key.startswith(f"{EVENTS}/"))

    def read_note(self, name: str) -> bytes:
        return self._bucket.read(f"{self.address}/{name}")

    def write_note(self, name: str, data: bytes | None) -> None:
        if data is None:
            self._bucket.remove(f"{self.address}/{name}")
            self._keys.discard(name)
        else:
            self._bucket.write_bytes(f"{self.address}/{name}", data)
            self._keys.add(name)

    def destroy(self, tombstone: bytes) -> None:
        self.write_note(TOMBSTONE, tombstone)
        for key in self._keys - {TOMBSTONE}:
            self.write_note(key, None)

    def install(self, bags: Sequence[Bag], supply: Supply) -> Delivery:
        delivery = Delivery()
        # Content that a finished version names was read back then, and is not fetched again.
        verified: set[str] = set()
        for number in self.numbers()[-1:]:
            with suppress(*READ_FAILURES):
                verified = {f"content/{file.sha256}" for file in self.bag(number).version.files}
        verified &= self._keys
        for bag in bags:
            number = bag.version.number
            # The tag manifest is last, and its arrival makes the version visible.
            contents = sorted(bag.contents().items(), key=lambda item: item[0] == tags.TAG_MANIFEST)
            try:
                for path, digest in contents:
                    key = _key(number, path, digest)
                    if key not in verified and not self._holds(key, digest):
                        size, _ = self._send(number, path, digest, supply)
                        delivery.sent += size if path.startswith("data/") else 0
            except DamageError as error:
                delivery.refused[number] = str(error)
        return delivery

    def _send(self, number: int, path: str, sha256: str, supply: Supply) -> tuple[int, str]:
        key = _key(number, path, sha256)

        def send(stream: BinaryIO) -> int:
            content = measure(stream)
            check_promise(content, None, {"sha256": sha256})
            stream.seek(0)
            self._bucket.write(f"{self.address}/{key}", stream, content.size)
            return content.size

        sent = supply.take(number, path, sha256, send)
        self._keys.add(key)
        self._by_key.pop(key, None)
        if not self._holds(key, sha256):
            self.write_note(key, None)
            raise StorageError(f"{self.place} did not give back {key} as it was sent. Run again.")
        return sent

    def mend(self, bag: Bag, damage: Inspection, supply: Supply) -> dict[str, str]:
        contents, done = bag.contents(), {}
        for path in damage.bad_paths(contents):
            with suppress(DamageError):
                _, place = self._send(bag.version.number, path, contents[path], supply)
                done[path] = f"replaced from {place}"
        return done
