"""Bodies that may turn out to be wrong after their headers have gone."""

import errno
import logging
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from filestore.errors import DamageError, FilestoreError
from filestore.fs.digests import CHUNK, Readable
from filestore.parallel import cores
from filestore.text import printable

log = logging.getLogger("filestore")
# Small enough to be hashed and sent from the processor's cache, and for hundreds to be in flight.
_PIECE = 256 * 1024
_PIECE_READ_AHEAD, _READ_AHEAD_FROM = 2 * CHUNK, 8 * CHUNK
_spare_cores = threading.Semaphore(cores() // 2)


def pieces_of(stream: Readable, length: int) -> Iterator[bytes]:
    """While cores may be idle, a large file is read and hashed on one and sent on another."""
    if length < _READ_AHEAD_FROM or not _spare_cores.acquire(blocking=False):
        yield from _pieces(stream, length, _PIECE)
        return
    try:
        pieces = _pieces(stream, length, _PIECE_READ_AHEAD)
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(next, pieces, b"")
            while piece := coming.result():
                coming = reader.submit(next, pieces, b"")
                yield piece
    finally:
        _spare_cores.release()


def _pieces(stream: Readable, length: int, size: int) -> Iterator[bytes]:
    while length:
        piece = stream.read(min(size, length))
        if not piece:
            raise DamageError("A stored file ended early. Run `filestore audit --repair`.")
        length -= len(piece)
        yield piece


def broken_off_on_error(body: Iterable[bytes]) -> Iterator[bytes]:
    """Log the cause and drop the connection, which is the only way left to tell the client."""
    try:
        yield from body
    except (FilestoreError, OSError) as error:
        log.error("A download was broken off: %s", printable(str(error)))
        # Servers take this one as the end of the connection, and print no traceback.
        raise ConnectionResetError(errno.ECONNRESET, "The download was broken off") from error
