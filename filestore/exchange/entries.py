"""What the readers of zip and tar share."""

import bz2
import lzma
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from filestore.digests import CHUNK


class BadArchiveError(Exception):
    """Says why, and after a full stop what to do if that is not to ask for another."""


class Entry(NamedTuple):
    """`chunks` gives exactly `size` bytes or raises, and only until the next entry is drawn."""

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
    """In pieces of a bounded size, however far a few bytes expand."""
    while not decompressor.eof:
        data = stream.read(CHUNK) if decompressor.needs_input else b""
        if decompressor.needs_input and not data:
            return
        yield decompressor.decompress(data, CHUNK)
