"""Bodies that may turn out to be wrong after their headers have gone."""

import errno
import logging
from collections.abc import Iterable, Iterator

from filestore.digests import Readable
from filestore.errors import DamageError, FilestoreError
from filestore.text import printable

log = logging.getLogger("filestore")
# Small enough to be hashed and sent from the processor's cache, and for hundreds to be in flight.
_PIECE = 256 * 1024


def pieces_of(stream: Readable, length: int) -> Iterator[bytes]:
    while length:
        piece = stream.read(min(_PIECE, length))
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
