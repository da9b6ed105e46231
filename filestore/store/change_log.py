"""The change log: an ordered list of changed objects, read by replication and the index.

A record is one line: a time, the addresses, and a CRC. Its writer locks the line's first byte
until the change is over, and the lock dies with the writer. That is how a reader tells a change
that is still to come from one that has happened or never will.
"""

import os
import time
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO, NamedTuple

from filestore.errors import FilestoreError, storage_errors
from filestore.fs import disk, locks
from filestore.store.root import Root

# Held while appending, since O_APPEND alone lets two NFS clients overwrite each other.
_END = 2**62
_FINGERPRINT_BYTES = 64
_TAIL_BYTES = 2**18


class LostPlaceError(FilestoreError):
    """The log cannot say what changed since a cursor. Take `now`, then look at every object."""


class Changes(NamedTuple):
    """Some of the objects that may have changed, and the cursor from which to read on."""

    addresses: list[str]
    cursor: str
    has_more: bool


def path_of(root: Root) -> str:
    """Return the path of the store's change log."""
    return f"{root.private}/changes.log"


@contextmanager
def recording(root: Root, addresses: Collection[str]) -> Iterator[None]:
    """Append a record for these objects, which stays pending until the block ends.

    Inside the block, sync `path_of(root)` first, and then change the objects.
    """
    body = " ".join([str(time.time_ns()), *addresses]).encode()
    try:
        descriptor = os.open(path_of(root), os.O_WRONLY | os.O_APPEND)
    except FileNotFoundError:
        root.create_shared_file(path_of(root))
        descriptor = os.open(path_of(root), os.O_WRONLY | os.O_APPEND)
    with ExitStack() as pending:
        pending.callback(os.close, descriptor)
        with locks.hold_byte(descriptor, _END):
            start = os.fstat(descriptor).st_size
            if not start:
                disk.sync([root.private, root.path])
            pending.enter_context(locks.hold_byte(descriptor, start))
            disk.write_all(descriptor, b"%s %08x\n" % (body, zlib.crc32(body)))
        yield


def now(root: Root) -> str:
    """Return a cursor at the end of the log, to be taken before a scan of every object.

    Reading on from it misses no later change.
    """
    with _opened(root) as (log, size, pending):
        return _cursor(log, size, pending)


def read(root: Root, cursor: str | None, most: int = 5000) -> Changes:
    """Return the objects logged since `cursor`, each once, up to about `most` of them.

    It never waits for a change. One that is under way stays in the cursor, and is given when it
    is over. An address may have no change behind it, or no object.
    """
    with _opened(root) as (log, size, pending):
        offset, awaited = _parse_cursor(cursor, log, size)
        addresses: dict[str, None] = {}
        for start in awaited - pending:
            log.seek(start)
            addresses |= _addresses_in(log.readline(offset - start))
        log.seek(offset)
        while offset < size and len(addresses) < most:
            line = log.readline(size - offset)
            if offset not in pending:
                addresses |= _addresses_in(line)
            offset += len(line)
        passed = {start for start in pending if start < offset}
        return Changes(list(addresses), _cursor(log, offset, passed), offset < size)


def latest(root: Root, most: int) -> list[str]:
    """Return the objects that changed last, newest first."""
    addresses: dict[str, None] = {}
    with _opened(root) as (log, size, _):
        start = log.seek(max(0, size - _TAIL_BYTES))
        for line in reversed(log.read(size - start).splitlines(keepends=True)):
            with suppress(LostPlaceError):  # the first line is cut, and any other may be torn
                addresses |= _addresses_in(line)
            if len(addresses) >= most:
                break
    return list(addresses)[:most]


@contextmanager
def _opened(root: Root) -> Iterator[tuple[BinaryIO, int, set[int]]]:
    """Yield the log, the size of its whole records, and the offsets of those still pending."""
    root.identify()
    with storage_errors("read the change log"):
        root.refresh()
        exists = os.path.lexists(path_of(root))
        with open(path_of(root) if exists else os.devnull, "rb") as log:
            if not exists:
                yield log, 0, set()
                return
            with locks.hold_byte(log.fileno(), _END, shared=True):
                size = os.fstat(log.fileno()).st_size
            yield log, size, locks.held_bytes(log.fileno(), size)


def _cursor(log: BinaryIO, offset: int, pending: set[int]) -> str:
    return " ".join(map(str, [offset, _fingerprint(log, offset), *sorted(pending)]))


def _fingerprint(log: BinaryIO, offset: int) -> int:
    """Return a CRC of the bytes before `offset`.

    It tells this log from one that was started afresh, or cut short by a power cut.
    """
    start = log.seek(max(0, offset - _FINGERPRINT_BYTES))
    return zlib.crc32(log.read(offset - start))


def _parse_cursor(cursor: str | None, log: BinaryIO, size: int) -> tuple[int, set[int]]:
    """Return a cursor's offset, and the offsets of the records that were pending then."""
    words = (cursor or "").split()
    if len(words) >= 2 and all(map(str.isdecimal, words)):
        offset, fingerprint, *awaited = map(int, words)
        if offset <= size and fingerprint == _fingerprint(log, offset):
            return offset, set(awaited)
    raise LostPlaceError("The change log does not go on from where it was last read.")


def _addresses_in(line: bytes) -> dict[str, None]:
    """Return a record's addresses as an ordered set. Raise LostPlaceError on a bad CRC."""
    body, _, check = line.rpartition(b" ")
    if check != b"%08x\n" % zlib.crc32(body):
        raise LostPlaceError("A record in the change log was torn or has been damaged.")
    return dict.fromkeys(body.decode().split(" ")[1:])
