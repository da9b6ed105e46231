"""Getting the preview of a stored file: from the cache, or from a process under limits."""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

from filestore import limits
from filestore.bag.record import File, Version
from filestore.errors import missing_extra
from filestore.fs.digests import CHUNK, CheckedReader
from filestore.parallel import cores
from filestore.previews.cache import PreviewCache
from filestore.store.objects import StoredObject

#: The longer side of each size of preview, in pixels.
SIDES = {"small": 320, "large": 1400}
_TYPES = {"tiff", "tif", "jp2", "jpx", "jpm", "j2k", "j2c", "jpeg2000", "pdf"}
_TYPES |= {"jpeg", "jpg", "png", "gif", "bmp", "webp"}
_EXTENSIONS = _TYPES | {"jpf", "ptif"}
# Hashing a larger file would take the time that there is for drawing it.
_HASHED_UP_TO = 256 * 2**20
_REFUSAL_KEPT_SECONDS, _QUEUE_SECONDS = 600, 30
_INHERITED = ("PATH", "HOME", "PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH")
_slots = threading.Semaphore(max(2, cores() // 2))


@dataclass(frozen=True)
class Preview:
    """One page as a JPEG, and how many pages there are; or else the reason that there is none."""

    jpeg: bytes = b""
    pages: int = 0
    refusal: str | None = None


@cache
def is_available() -> bool:
    """Whether the `previews` extra is installed."""
    return bool(find_spec("PIL") and find_spec("pypdfium2"))


def may_have_preview(file: File) -> bool:
    """Whether a file's type or name promises something that can be drawn."""
    subtype = file.mime_type.partition(";")[0].strip().lower().rpartition("/")[2]
    extension = os.path.splitext(file.name)[1][1:].lower()
    return subtype.removeprefix("x-") in _TYPES or extension in _EXTENSIONS


def preview_of(
    preview_cache: PreviewCache,
    stored: StoredObject,
    version: Version,
    file: File,
    page: int,
    size: str,
) -> Preview:
    """Preview one page of a file. Raises, as a download would, if it is deleted or damaged."""
    with stored.open_unbuffered(version, file) as reader:
        if not may_have_preview(file):
            return Preview(refusal="Previews are made of images and PDFs, and this is neither.")
        if not is_available():
            return Preview(refusal=str(missing_extra("A preview of this file", "previews")))
        name = f"{file.sha256}-{page}-{size}"
        if preview := _parse(preview_cache.read(stored.address, name) or b""):
            return preview
        with _drawing_slot() as has_slot:
            if not has_slot:
                return Preview(refusal="Too many previews are being made. Reload the page.")
            entry = _draw(reader, stored.path_of(version, file), file.size, page, SIDES[size])
    preview_cache.write(stored.address, name, entry)
    head = None if stored.is_purged() else stored.head()
    if not head or head.version.withdrawn:  # it went while we were drawing
        preview_cache.forget(stored.address)
    return _parse(entry) or Preview(refusal="It could not be drawn.")


@contextmanager
def _drawing_slot() -> Iterator[bool]:
    """Wait for one of the few slots for drawing, and yield whether one came free in time."""
    has_slot = _slots.acquire(timeout=_QUEUE_SECONDS)
    try:
        yield has_slot
    finally:
        if has_slot:
            _slots.release()


def _draw(reader: CheckedReader, path: str, size: int, page: int, side: int) -> bytes:
    """Check the file and run `render.py` on it. Returns an entry for the cache."""
    seconds, started = limits.PREVIEW_TIME.in_force, time.monotonic()
    while size <= _HASHED_UP_TO and reader.read(CHUNK):
        pass
    program = [sys.executable, f"{os.path.dirname(__file__)}/render.py"]
    arguments = map(str, (page, side, limits.PREVIEW_MEMORY.in_force, seconds))
    # A decoder that is taken over by a file is given none of our secrets.
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    answer: dict[str, object] = {"refusal": "It is malformed, or too large to be drawn."}
    jpeg = b""
    try:
        with open(path, "rb") as source:
            done = subprocess.run(
                [*program, *arguments],
                stdin=source,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                timeout=max(seconds - (time.monotonic() - started), seconds / 2),
                check=False,
            )
        if not done.returncode:
            line, _, jpeg = done.stdout.partition(b"\n")
            answer = json.loads(line)
    except subprocess.TimeoutExpired:
        answer = {"refusal": f"It could not be drawn within {seconds} seconds."}
    answer |= {"made": time.time(), "length": len(jpeg)}
    return json.dumps(answer).encode() + b"\n" + jpeg


def _parse(entry: bytes) -> Preview | None:
    """Return the preview in a cache entry, or None if it is torn or an old refusal.

    A refusal expires because the server may only have been busy.
    """
    line, _, jpeg = entry.partition(b"\n")
    with suppress(ValueError, KeyError, TypeError):
        answer = json.loads(line)
        if "refusal" in answer:
            is_fresh = time.time() - answer["made"] < _REFUSAL_KEPT_SECONDS
            return Preview(refusal=answer["refusal"]) if is_fresh else None
        if answer["length"] == len(jpeg):
            return Preview(jpeg, answer["pages"])
    return None
