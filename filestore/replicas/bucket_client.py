"""Keys in a cloud bucket, through fsspec. A subclass adds what only its own cloud has."""

import hashlib
import io
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, BinaryIO, NamedTuple

from filestore.errors import ArchivedError, FilestoreError, StorageError, missing_extra
from filestore.fs.digests import CHUNK, Readable, chunks_of

_BLOCK = 8 * CHUNK
_MOST_PARTS = 9000


class Leftover(NamedTuple):
    """An old version of a key, or an unfinished upload: no listing shows it, but it holds bytes."""

    key: str
    id: str


@cache
def _filesystem(scheme: str, process: int) -> Any:
    """Return an fsspec filesystem. `process` keys the cache, so that a fork gets its own."""
    import fsspec

    return fsspec.filesystem(scheme, use_listings_cache=False, skip_instance_cache=True)


class BucketClient(ABC):
    """Reads and writes the keys below one bucket URL.

    Keys are relative to the URL. One that is not there raises FileNotFoundError.
    """

    #: The extra that installs the cloud's library.
    extra: str

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        self._scheme, _, self._path = self.url.partition("://")
        self.bucket, _, folder = self._path.partition("/")
        self.prefix = f"{folder}/" if folder else ""
        #: Every failure so far, so that none goes unreported for having been worked around.
        self.failures: list[str] = []

    @abstractmethod
    def versions(self, folder: str) -> list[Leftover]:
        """Return every version that the bucket keeps of the keys below `folder`."""

    @abstractmethod
    def remove_version(self, version: Leftover) -> None:
        """Delete one version of a key for good."""

    def uploads(self, folder: str) -> list[Leftover]:
        """Return the unfinished uploads below `folder`, if this cloud keeps them for ever."""
        return []

    def abort(self, upload: Leftover) -> None:  # noqa: B027
        """Drop the parts of an upload."""

    def is_archived(self, error: Exception) -> bool:
        """Whether `error` says that the key must be restored before it is read."""
        return False

    @contextmanager
    def calling(self, doing: str) -> Iterator[Any]:
        """Yield the fsspec filesystem, and turn the cloud library's errors into ours.

        `doing` finishes the phrase "failed to ...".
        """
        try:
            filesystem = _filesystem(self._scheme, os.getpid())
        except ImportError as error:
            raise missing_extra(f"A {self._scheme}:// replica", self.extra) from error
        try:
            yield filesystem
        except (FileNotFoundError, FilestoreError):
            raise
        except Exception as error:  # each cloud library has a family of its own
            if self.is_archived(error):
                raise ArchivedError(
                    f"{self.url} has archived it. Have the bucket restore the object's keys"
                    " (`aws s3api restore-object`), wait until it has, and retry."
                ) from error
            cause = str(error).rstrip(".") or type(error).__name__
            self.failures.append(
                f"{self.url} failed to {doing}: {cause}. Check the bucket's name, the credentials"
                " and the network."
            )
            raise StorageError(self.failures[-1], "replica-failed") from error

    def has_room_for(self, key: str) -> bool:
        """Whether the key, with the prefix, is within the limit of 1,024 bytes."""
        return len(f"{self.prefix}{key}".encode()) <= 1024

    def open(self, key: str) -> BinaryIO:
        """Open a key as a stream."""
        with self.calling(f"read {key}") as bucket:
            file = bucket.open(f"{self._path}/{key}", "rb", block_size=_BLOCK)
        return _Download(self, key, file)  # type: ignore[return-value]

    def read(self, key: str) -> bytes:
        """Return all of a key's bytes."""
        with self.calling(f"read {key}") as bucket:
            return bytes(bucket.cat_file(f"{self._path}/{key}"))

    def holds(self, key: str, data: bytes) -> bool:
        """Whether the key has these bytes. For an archived one, the bucket's own MD5 may say so."""
        try:
            return self.read(key) == data
        except ArchivedError:
            if self.has_md5(key, hashlib.md5(data, usedforsecurity=False).hexdigest()):
                return True
            raise

    def has_md5(self, key: str, md5: str) -> bool:
        """Whether the key's ETag is this MD5.

        False proves nothing: encryption, and uploads in parts, give other ETags.
        """
        with self.calling(f"describe {key}") as bucket:
            return str(bucket.info(f"{self._path}/{key}").get("ETag")).strip('"') == md5

    def write(self, key: str, stream: Readable, size: int) -> None:
        """Upload a stream of `size` bytes, in parts if it is large.

        The key appears, or changes, only when all of the stream has arrived.
        """
        block = max(_BLOCK, (size // _MOST_PARTS // CHUNK + 1) * CHUNK)
        with self.calling(f"write {key}") as bucket:
            if size <= _BLOCK:
                bucket.pipe_file(f"{self._path}/{key}", b"".join(chunks_of(stream)))
                return
            upload = bucket.open(f"{self._path}/{key}", "wb", block_size=block, autocommit=False)
            try:
                for chunk in chunks_of(stream):
                    upload.write(chunk)
                upload.close()
                upload.commit()
            except BaseException:
                upload.closed = True
                with suppress(Exception):  # the first cause matters, and the next run aborts it
                    upload.discard()
                raise

    def write_bytes(self, key: str, data: bytes) -> None:
        """Upload `data` as one key."""
        self.write(key, io.BytesIO(data), len(data))

    def remove(self, key: str) -> None:
        """Delete a key, if it is there."""
        with suppress(FileNotFoundError), self.calling(f"delete {key}") as bucket:
            bucket.rm_file(f"{self._path}/{key}")

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size of every key below `folder`, by its name relative to that."""
        start = f"{self._path}/{folder}/"
        with self.calling(f"list {folder}") as bucket:
            listing = bucket.find(start.rstrip("/"), detail=True)
        return {
            key.removeprefix(start): details["size"]
            for key, details in listing.items()
            if key.startswith(start) and key[-1] != "/"
        }

    def names(self, folder: str) -> list[str]:
        """Return the sorted names directly inside `folder`."""
        place = f"{self._path}/{folder}".rstrip("/")
        with suppress(FileNotFoundError), self.calling(f"list {folder or 'its top'}") as bucket:
            listed = {key.rstrip("/") for key in bucket.ls(place, detail=False)} - {place}
            return sorted(key.rpartition("/")[2] for key in listed)
        return []


class _Download(io.RawIOBase):
    """A key's stream, which raises our errors in place of the cloud library's."""

    def __init__(self, client: BucketClient, key: str, file: BinaryIO) -> None:
        self._client, self._key, self._file = client, key, file

    def read(self, size: int = -1) -> bytes:
        with self._client.calling(f"read {self._key}"):
            return self._file.read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def close(self) -> None:
        self._file.close()
        super().close()
