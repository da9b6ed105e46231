"""The top-level bag: a mirror, in hard links, of an object's newest version."""

import os
from collections.abc import Iterable
from contextlib import suppress

from filestore.bag import tags
from filestore.fs import disk
from filestore.store import sidecars
from filestore.store.objects import StoredObject
from filestore.store.staging import Staging


def bag_entries(directory: str) -> dict[str, os.DirEntry[str]]:
    """Return the files and folders of the bag at `directory`, by path, parents first."""
    entries = {}
    with os.scandir(directory) as scan:
        for entry in scan:
            if entry.name in tags.ENTRIES:
                entries[entry.name] = entry
                if entry.is_dir(follow_symlinks=False):
                    entries.update(disk.walk(entry.path, f"{entry.name}/"))
    return entries


def mirror(staging: Staging, staged_object: str, number: int, paths: Iterable[str]) -> None:
    """Give an object that is still in staging its top-level bag."""
    paths = list(paths)
    staging.make_folders(staged_object, ["data/", *paths])
    for path in paths:
        staging.link(f"{staged_object}/versions/{number}/{path}", f"{staged_object}/{path}")


def bring_forward(staging: Staging, stored: StoredObject, number: int) -> None:
    """Make the top-level bag that of version `number`, from whatever state it is in.

    The caller holds the lock. The tag manifest moves last, so a top-level bag whose tag
    manifest is the newest version's is finished. A file that only the top still has is set
    aside, since it may be the last good copy.
    """
    newest_entries, present = (
        bag_entries(stored.bag_directory(number)),
        bag_entries(stored.directory),
    )
    # After a crash, the top's files may be of any version from the one that it last was whole.
    recent_numbers = range(_last_whole(stored, number), number + 1)
    shelf = sidecars.stamp()
    touched = {stored.directory}
    by_inode = staging.root.keeps_inodes
    stale = [
        path
        for path in present
        if not _mirrors(present[path], newest_entries.get(path), by_inode=by_inode)
    ]
    for path in stale:
        holders = (f"{stored.bag_directory(candidate)}/{path}" for candidate in recent_numbers)
        if _is_last_copy(present[path], holders, by_inode=by_inode):
            sidecars.set_aside(staging.root, stored, path, shelf)
    for path in reversed(stale):
        if (
            path not in newest_entries
            or _is_folder(newest_entries[path])
            or _is_folder(present[path])
        ):
            disk.remove(f"{stored.directory}/{path}")
            touched.discard(f"{stored.directory}/{path}")
            touched.add(os.path.dirname(f"{stored.directory}/{path}"))

    links = {}
    outdated = set(stale)
    for path, entry in newest_entries.items():
        if path in outdated or path not in present:
            target = f"{stored.directory}/{path}"
            touched.add(os.path.dirname(target))
            if _is_folder(entry):
                staging.make_directory(target)
            else:
                links[target] = staging.new_path()
                staging.link(entry.path, links[target])
    staging.sync()
    tag_manifest = f"{stored.directory}/{tags.TAG_MANIFEST}"
    last = links.pop(tag_manifest, None)
    for target, staged in links.items():
        staging.move(staged, target)
    staging.sync(touched)
    if last:
        staging.move(last, tag_manifest)
        disk.sync([stored.directory])


def _last_whole(stored: StoredObject, number: int) -> int:
    """Return the version whose tag manifest the top-level bag has, or else 1."""
    for candidate in range(number, 1, -1):
        with suppress(OSError):
            tag_manifest = disk.read_file(f"{stored.bag_directory(candidate)}/{tags.TAG_MANIFEST}")
            if not is_behind(stored, tag_manifest):
                return candidate
    return 1


def is_behind(stored: StoredObject, tag_manifest: bytes) -> bool:
    """Whether the top-level bag lacks this tag manifest, and so is not yet that version."""
    try:
        return disk.read_file(f"{stored.directory}/{tags.TAG_MANIFEST}") != tag_manifest
    except OSError:
        return True


def _is_folder(entry: os.DirEntry[str]) -> bool:
    return entry.is_dir(follow_symlinks=False)


def _mirrors(
    entry: os.DirEntry[str], counterpart: os.DirEntry[str] | None, *, by_inode: bool
) -> bool:
    """Whether a top-level entry is already the same as its counterpart in the version."""
    if counterpart is None:
        return False
    if _is_folder(entry):
        return _is_folder(counterpart)
    return by_inode and entry.inode() == counterpart.inode()


def _is_last_copy(entry: os.DirEntry[str], counterparts: Iterable[str], *, by_inode: bool) -> bool:
    """Whether `entry` is a file whose bytes none of `counterparts` has.

    A count of links would prove nothing: the others may be in staging, or long gone on NFS.
    """
    if not entry.is_file(follow_symlinks=False):
        return False
    for counterpart in counterparts:
        with suppress(OSError):
            if by_inode and os.lstat(counterpart).st_ino == entry.inode():
                return False
            import filecmp

            filecmp.clear_cache()  # it goes by size and time, which damage leaves alone
            if filecmp.cmp(entry.path, counterpart, shallow=False):
                return False
    return True
