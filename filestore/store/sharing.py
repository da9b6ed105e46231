"""Finding content that an object already holds, so that it is kept once."""

import os
from collections.abc import Collection
from contextlib import suppress

from filestore.bag import tags
from filestore.fs import disk
from filestore.fs.digests import measure_on_disk, sha256_of
from filestore.store.objects import StoredObject
from filestore.store.root import Root

# A history up to this long is searched in full; a longer one through a cache.
_SHORT_HISTORY = 32
_PREFIX = 8


def find_intact(
    root: Root, stored: StoredObject, newest: int, digests: Collection[str]
) -> dict[str, str]:
    """Return the path of a good copy in the object, for each of these digests that has one.

    Each copy is proved by reading it from the disk.

    Without that proof, a good upload could be dropped in favour of a copy that has rotted.
    """
    intact: dict[str, str] = {}
    missing = set(digests)
    damaged: set[int | str] = set()
    if not missing:
        return intact
    for number in _versions_to_search(root, stored, newest, missing):
        for digest, path in _listed(stored, number, missing):
            place = f"{stored.bag_directory(number)}/{path}"
            with suppress(OSError):
                inode = os.stat(place).st_ino if root.keeps_inodes else place
                if digest in missing and inode not in damaged:
                    if measure_on_disk(place).sha256 == digest:
                        intact[digest] = place
                        missing.remove(digest)
                    else:
                        damaged.add(inode)
        if not missing:
            break
    return intact


def _manifest(stored: StoredObject, number: int) -> bytes:
    try:
        return disk.read_file(f"{stored.bag_directory(number)}/{tags.MANIFEST}")
    except OSError:
        return b""


def _listed(stored: StoredObject, number: int, digests: set[str]) -> list[tuple[str, str]]:
    """Return the digest and path of each line in a version's manifest with one of `digests`."""
    manifest = _manifest(stored, number)
    if len(digests) < 8 and not any(digest.encode() in manifest for digest in digests):
        return []
    lines = manifest.decode(errors="replace").split("\n")
    return [(line[:64], line[66:]) for line in lines if line[:64] in digests]


def _versions_to_search(
    root: Root, stored: StoredObject, newest: int, digests: set[str]
) -> list[int]:
    """Return the versions that may have these digests, newest first.

    In a long history, those are only the ones that the cache points to.
    """
    if newest <= _SHORT_HISTORY:
        return list(range(newest, 0, -1))
    try:
        summary = _summary(root, stored, newest)
    except (OSError, ValueError):
        return list(range(newest, 0, -1))
    numbers = {newest}
    for digest in digests:
        start = summary.rfind(f"\n{digest[:_PREFIX]} ".encode())
        if start >= 0 and (number := summary[start : start + 32].split()[1]).isdigit():
            numbers.add(int(number))
    return sorted(numbers, reverse=True)


def cache_path(root: Root, stored: StoredObject) -> str:
    """Return the path of the object's cache of which version has which content."""
    return f"{root.private}/contents/{sha256_of(stored.address.encode())}"


def _summary(root: Root, stored: StoredObject, newest: int) -> bytes:
    """Update and return the cache: lines of digest prefix and version, closed by `= version`.

    It is only a cache. If it is lost it is made again; if it is wrong, content is kept twice.
    """
    path = cache_path(root, stored)
    try:
        summary = disk.read_file(path)
    except FileNotFoundError:
        summary = b""
        root.make_directories(os.path.dirname(path))
        root.create_shared_file(path)
    mark = summary.rfind(b"\n= ")
    covered = int(summary[mark + 3 :].partition(b"\n")[0]) if mark >= 0 else 0
    addition = []
    before = {line[:_PREFIX] for line in _manifest(stored, covered).splitlines()}
    for number in range(covered + 1, newest + 1):
        prefixes = {line[:_PREFIX] for line in _manifest(stored, number).splitlines()}
        addition += [b"\n%s %d" % (prefix, number) for prefix in prefixes - before]
        before = prefixes
    if covered < newest:
        addition.append(b"\n= %d" % newest)
        with open(path, "ab") as file:
            file.write(b"".join(addition))
    return summary + b"".join(addition)
