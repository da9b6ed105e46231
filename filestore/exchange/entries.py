"""What the readers of zip and tar share."""

import bz2
import lzma
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from filestore.fs.digests import CHUNK


class BadArchiveError(Exception):
    """An archive cannot be unpacked.

    The message says why. A second sentence gives the next step, if that is not to ask for
    another.
    """


class Entry(NamedTuple):
    """One file, folder or hard link in an archive.

    `chunks` gives exactly `size` bytes or raises, and only until the next entry is drawn.
    """

    name: str
    is_folder: bool
    size: int
    modified: float
    chunks: Callable[[], Iterator[bytes]]
    #: The earlier entry that has its bytes.
    link: str | None = None


def expanded(
    stream: IO[bytes], decompressor: bz2.BZ2Decompressor | lzma.LZMADecompressor
) -> Iterator[bytes]:
    """Yield a stream's decompressed bytes in bounded pieces, however far a few bytes expand."""
    while not decompressor.eof:
        data = stream.read(CHUNK) if decompressor.needs_input else b""
        if decompressor.needs_input and not data:
            return
        yield decompressor.decompress(data, CHUNK)
