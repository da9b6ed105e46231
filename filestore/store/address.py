"""Where an object lies: its pair-tree address, and the URLs made from it."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from urllib.parse import quote, unquote_to_bytes

from filestore.errors import InputError

DEPTH = 5
_NEEDS_ENCODING = re.compile(r'[^!-~]|["*+,<=>?\\^|/:.]')
_DECODE = str.maketrans("=+,", "/:.")
_LONGEST_NAME = 255
# Pairtree encoding always puts two hex digits after a caret, so no id can produce this.
_SHORTENED = "^^"


@cache
def _pairtree_encoder() -> Callable[[str], str]:
    import logging

    # pairtree calls logging.basicConfig, which does nothing while the root has a handler.
    guard = logging.NullHandler()
    logging.root.addHandler(guard)
    try:
        import pairtree
    finally:
        logging.root.removeHandler(guard)
    encoder: Callable[[str], str] = pairtree.id_encode
    return encoder


def address_of(object_id: str) -> str:
    """Return the object's directory, relative to the root. No object's lies inside another's."""
    if not object_id.strip():
        raise InputError("The id is empty. Give the object an id.")
    name = object_id
    if _NEEDS_ENCODING.search(object_id):
        try:
            object_id.encode()
        except UnicodeEncodeError:
            raise InputError(f"The id {object_id!r} is not valid Unicode. Use UTF-8.") from None
        name = _pairtree_encoder()(object_id)
    if len(name) > _LONGEST_NAME:
        digest = hashlib.sha256(object_id.encode()).hexdigest()
        name = name[: _LONGEST_NAME - len(_SHORTENED + digest)] + _SHORTENED + digest
    return address_of_name(name)


def address_of_name(name: str) -> str:
    """Return the address of the object whose directory is called `name`."""
    padded = name[:8].ljust(8, "_")
    return f"{padded[:2]}/{padded[2:4]}/{padded[4:6]}/{padded[6:]}/{name}"


def is_address(path: str) -> bool:
    """Whether `path`, relative to the root, is where an object would lie."""
    name = path.rpartition("/")[2]
    return bool(name) and "." not in name and "\0" not in name and path == address_of_name(name)


def walk_addresses(
    names_in: Callable[[str], Iterable[str]], start: str = "", since: str = "", folder: str = ""
) -> Iterator[str]:
    """Yield a pair tree's addresses in order, in constant memory. `names_in` lists a folder.

    Only those that begin with `start`, and that do not sort before `since`.
    """
    for name in sorted(names_in(folder)):
        path = folder + name
        if path < since[: len(path)] or not (path.startswith(start) or start.startswith(path)):
            continue
        if folder.count("/") == DEPTH - 1:
            if is_address(path):
                yield path
        elif len(name) == 2:
            yield from walk_addresses(names_in, start, since, f"{path}/")


def id_at(address: str) -> str | None:
    """Return the id that an address spells, or None if it was too long to be spelled in full."""
    name = address.rpartition("/")[2]
    if _SHORTENED in name:
        return None
    escaped = name.translate(_DECODE).replace("%", "%25").replace("^", "%")
    return unquote_to_bytes(escaped.encode(errors="replace")).decode(errors="replace")


def url_of(host: str, address: str, path: str, version: int | None = None) -> str:
    """Return a payload file's URL: permanent if `version` is given, else of the newest version."""
    place = f"{address}/versions/{version}" if version else address
    return f"{host}/{quote(f'{place}/{path}')}"


def split_location(location: str) -> tuple[str, int | None, str] | None:
    """Split a decoded path below the root into address, version and payload path, or None."""
    *pieces, rest = location.split("/", DEPTH)
    address = "/".join(pieces)
    match = re.fullmatch(r"(?:versions/([1-9][0-9]{0,11})/)?(data/.+)", rest, re.DOTALL)
    if not match or not is_address(address):
        return None
    return address, int(match[1]) if match[1] else None, match[2]
