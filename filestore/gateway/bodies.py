"""Reading a client's body: whole, spooled to the disk, or as it comes."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import IO

from werkzeug.exceptions import RequestEntityTooLarge

from filestore.fedora.http import Body
from filestore.fs.digests import CHUNK, chunks_of
from filestore.http.messages import Request

LARGEST_UPDATE = 64 * 2**20


def streamed(request: Request) -> Body:
    """Yield the body as it comes. It raises in place of its end if the client broke off."""
    if request.body.size == 0:
        return None if request.is_read else b""
    return chunks_of(request.body)


def whole_body(request: Request) -> bytes:
    """Return the body of a request that is no upload."""
    body = bytearray()
    for chunk in chunks_of(request.body):
        body += chunk
        if len(body) > LARGEST_UPDATE:
            raise RequestEntityTooLarge("A description may have 64 MiB. Send a smaller one.")
    return bytes(body)


@contextmanager
def spooled(
    request: Request, folder: str | None, limit: int, is_welcome: Callable[[], bool]
) -> Iterator[tuple[bytes | Iterable[bytes], int | None]]:
    """Receive a body into memory, or if it is large into a nameless file in `folder`.

    Yields the body and its length. That is None if the body exceeds `limit` or the disk, or if its
    client is not welcome. The rest then comes from the client as it is read.
    """
    chunks, size = chunks_of(request.body), request.body.size
    is_large = size is not None and size >= CHUNK
    first = b"" if is_large else next(chunks, b"")
    if not is_large and len(first) < CHUNK:
        yield first, len(first)
        return
    with ExitStack() as stack:
        spool, length, unwritten, is_whole = None, 0, first, False
        if (size or 0) <= limit and is_welcome():
            with suppress(OSError):
                spool = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=folder))
                for unwritten in chain([first], chunks):
                    if length + len(unwritten) > limit or spool.write(unwritten) != len(unwritten):
                        break
                    length += len(unwritten)
                else:
                    unwritten, is_whole = b"", True
        body = filter(None, chain(_read_back(spool, length), [unwritten], chunks))
        yield body, length if is_whole else None


def _read_back(spool: IO[bytes] | None, length: int) -> Iterator[bytes]:
    if spool:
        spool.seek(0)
        while length:
            chunk = spool.read(min(length, CHUNK))
            if not chunk:
                raise OSError("the spooled upload ended early")
            length -= len(chunk)
            yield chunk
