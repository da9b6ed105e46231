"""Hashing: of streams as they pass, and of files as the disk holds them."""

import hashlib
import io
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple, Protocol

from filestore.errors import DamageError, FilestoreError, InputError, StorageError

CHUNK = 2**20
_READ_TOGETHER = 32
_FIRST_READ = 2**16
_KEPT_IN_CACHE = 16 * CHUNK


class Readable(Protocol):
    """Anything from which bytes can be read, as from a binary file."""

    def read(self, size: int, /) -> bytes:
        """Return up to `size` bytes, and none at the end."""


class Content(NamedTuple):
    """The size of some bytes, and their digests by hashlib's names."""

    size: int
    digests: dict[str, str]

    @property
    def sha256(self) -> str:
        """The SHA-256 digest, in hex."""
        return self.digests["sha256"]


class Hasher:
    """Computes sha256, and any further digests, in one pass."""

    def __init__(self, algorithms: Iterable[str] = ()) -> None:
        self.size = 0
        self._hashes: dict[str, Any] = {"sha256": hashlib.sha256()}
        for name in algorithms:
            self._hashes[name] = hashlib.new(name, usedforsecurity=False)

    def update(self, chunk: bytes | memoryview) -> None:
        """Add the next chunk to every digest, and to the size."""
        self.size += len(chunk)
        for running in self._hashes.values():
            running.update(chunk)

    def content(self) -> Content:
        """Return the size and the digests of the bytes so far."""
        return Content(
            self.size, {name: running.hexdigest() for name, running in self._hashes.items()}
        )


def sha256_of(data: bytes) -> str:
    """Return the SHA-256 digest of `data`, in hex."""
    return hashlib.sha256(data).hexdigest()


def chunks_of(stream: Readable) -> Iterator[bytes]:
    """Yield a stream's chunks to its end. Whatever it raises becomes a FilestoreError."""
    while True:
        try:
            chunk = stream.read(CHUNK)
        except FilestoreError:
            raise
        except Exception as error:
            raise StorageError(
                f"The stream broke before its end ({error}). Nothing was kept; send it again.",
                "stream-broke",
            ) from error
        if not isinstance(chunk, bytes | bytearray):
            raise InputError("The stream does not give bytes. Open it in blocking, binary mode.")
        if not chunk:
            return
        yield chunk


def measure(stream: Readable, algorithms: Iterable[str] = ()) -> Content:
    """Read a stream to its end, and return its size, its sha256 and any further digests."""
    hasher = Hasher(algorithms)
    for chunk in chunks_of(stream):
        hasher.update(chunk)
    return hasher.content()


def check_promise(content: Content, size: int | None, digests: dict[str, str]) -> None:
    """Raise unless the bytes are the ones that their sender described."""
    if size is not None and content.size != size:
        raise DamageError(
            f"{content.size} bytes arrived where {size} were promised. Nothing was kept;"
            " check the source and send it again.",
            "size-mismatch",
        )
    for algorithm, promised in digests.items():
        if content.digests[algorithm] != promised.lower():
            raise DamageError(
                f"The bytes have {algorithm} {content.digests[algorithm]} where {promised} was"
                " promised. Nothing was kept; check the source and send it again.",
                "digest-mismatch",
            )


def forget_cached(descriptor: int, start: int = 0, length: int = 0) -> None:
    """Drop a synced file from the page cache, so that the next read comes from the disk."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, start, length, os.POSIX_FADV_DONTNEED)


def start_reading(path: str) -> int:
    """Open a file past the page cache, and have the disk begin on it while we do other things."""
    # Without O_NONBLOCK, a named pipe in a file's place would stop us for ever.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        forget_cached(descriptor)
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, 0, _FIRST_READ, os.POSIX_FADV_WILLNEED)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def measure_descriptor(descriptor: int, algorithms: Iterable[str] = ()) -> Content:
    """Hash an open file. A large one bypasses or leaves the page cache, to evict nothing."""
    hasher = Hasher(algorithms)
    forgotten = 0
    while chunk := os.read(descriptor, CHUNK if hasher.size >= _FIRST_READ else _FIRST_READ):
        hasher.update(chunk)
        if hasher.size == _FIRST_READ and os.fstat(descriptor).st_size >= _KEPT_IN_CACHE:
            from filestore.fs import direct_io

            if direct_io.is_worthwhile():
                direct_io.read_blocks(descriptor, hasher.update)
        elif hasher.size - forgotten >= 2 * _KEPT_IN_CACHE:
            forget_cached(descriptor, forgotten, _KEPT_IN_CACHE)
            forgotten += _KEPT_IN_CACHE
    return hasher.content()


def measure_on_disk(path: str, algorithms: Iterable[str] = ()) -> Content:
    """Hash what the disk holds, and not what the page cache remembers."""
    descriptor = start_reading(path)
    try:
        return measure_descriptor(descriptor, algorithms)
    finally:
        os.close(descriptor)


def measure_all(paths: Iterable[str]) -> list[Content | OSError]:
    """Return each file's `measure_on_disk`, or its error. The disk reads ahead meanwhile."""
    started: deque[int | OSError] = deque()
    results: list[Content | OSError] = []
    try:
        for path in paths:
            try:
                started.append(start_reading(path))
            except OSError as error:
                started.append(error)
            if len(started) >= _READ_TOGETHER:
                results.append(_measure_and_close(started.popleft()))
        while started:
            results.append(_measure_and_close(started.popleft()))
    finally:
        for opened in started:
            if isinstance(opened, int):
                os.close(opened)
    return results


def _measure_and_close(opened: int | OSError) -> Content | OSError:
    if isinstance(opened, OSError):
        return opened
    try:
        return measure_descriptor(opened)
    except OSError as error:
        return error
    finally:
        os.close(opened)


class CheckedReader(io.RawIOBase):
    """A stream that raises DamageError in place of its last bytes, unless all were as recorded.

    The check covers reading from the start to the end; a seek elsewhere suspends it.
    """

    def __init__(
        self,
        raw: BinaryIO,
        size: int | None,
        digests: dict[str, str],
        what: str,
        on_damage: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_damage = on_damage
        self._raw, self._size, self._digests, self._what = raw, size, digests, what
        self._hasher = Hasher(digests)
        self._position = 0

    def readable(self) -> bool:
        """Return True: the stream can be read."""
        return True

    def seekable(self) -> bool:
        """Whether the underlying stream can seek."""
        return self._raw.seekable()

    def tell(self) -> int:
        """Return the current position."""
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position. Going back to the start begins the check again."""
        self._position = self._raw.seek(offset, whence)
        if self._position == 0:
            self._hasher = Hasher(self._digests)
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        """Return up to `size` bytes. Raise DamageError at the end if the check fails."""
        if size < 0:
            return self.readall()
        chunk = self._raw.read(size)
        in_order = self._position == self._hasher.size
        self._position += len(chunk)
        if in_order:
            self._hasher.update(chunk)
            if self._position == self._size or (size and not chunk):
                self._check()
        return chunk

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        """Fill `buffer` as `read` would, and return the number of bytes."""
        chunk = self.read(len(buffer))
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def readall(self) -> bytes:
        """Return all the remaining bytes, checked as by `read`."""
        return b"".join(iter(lambda: self.read(CHUNK), b""))

    def _check(self) -> None:
        try:
            check_promise(self._hasher.content(), self._size, self._digests)
        except DamageError as error:
            self._on_damage()
            raise DamageError(
                f"{self._what} does not match its recorded digest. Restore it from a good copy;"
                " in the store, `filestore audit --repair` does that.",
                error.code,
            ) from None

    def close(self) -> None:
        """Close this stream and the underlying one."""
        self._raw.close()
        super().close()
