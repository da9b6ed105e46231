"""Checks of the store's volume: its filesystem, its free space and its inodes."""

import os
from collections.abc import Iterator

from filestore.inputs.config import Settings
from filestore.setup.doctor.verdicts import FAILED, NOTE, OK, UNKNOWN, Verdict
from filestore.setup.volumes import Mount, mount_of
from filestore.store.root import MARKER, Root
from filestore.text import byte_size

# A volume is nearly full below a twentieth of its size, unless it has this much left.
_ENOUGH_BYTES, _ENOUGH_INODES = 100 * 2**30, 1_000_000
_UNSAFE_NFS_OPTIONS = {"soft", "softerr", "nolock", "nocto"} | {
    f"local_lock={kind}" for kind in ("all", "flock", "posix")
}


def check_filesystem(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that the store's filesystem keeps what the store needs."""
    mount = mount_of(root.path)
    if not mount:
        yield Verdict("filesystem", UNKNOWN, f"The kernel does not say what holds {root.path}.")
    elif os.path.exists(f"{root.path}/{MARKER.upper()}"):
        message = f"{mount.point} does not tell upper case from lower, so ids can clash."
        yield Verdict("filesystem", FAILED, message, "Move the store to ext4, XFS or Btrfs.")
    elif root.lacks_journal:
        message = f"{mount.point} is ext4 without a journal, so each write syncs all of it."
        yield Verdict("filesystem", NOTE, message, "`tune2fs -O has_journal` adds one.")
    else:
        yield judge_mount(mount, settings)


def judge_mount(mount: Mount, settings: Settings) -> Verdict:
    """Say whether a store is safe on this mount."""
    where = f"The store is on {mount.kind}, mounted at {mount.point}"
    if mount.kind in ("tmpfs", "ramfs") and not settings.is_trial:
        return Verdict("filesystem", FAILED, f"{where}, which a restart empties.", "Use a disk.")
    if mount.kind == "overlay":
        return Verdict(
            "filesystem", NOTE, f"{where}, which goes with its container.", "Use a volume."
        )
    if mount.kind == "nfs":
        return Verdict("filesystem", FAILED, f"{where}, in version 3.", "Mount it with vers=4.")
    if mount.kind == "nfs4":
        if unsafe := sorted(mount.options & _UNSAFE_NFS_OPTIONS):
            fix = "Mount it `hard`, and without that."
            return Verdict("filesystem", FAILED, f"{where} with {', '.join(unsafe)}.", fix)
        if not settings.index:
            fix = "Set REPOSITORY_FILESTORE_INDEX to a file on a local disk."
            return Verdict("filesystem", FAILED, f"{where}, and its index is too.", fix)
    return Verdict("filesystem", OK, f"{where}.")


def check_space(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check the free space and the free inodes of the store's volume."""
    yield from check_room(root.path)


def check_room(directory: str) -> Iterator[Verdict]:
    """Check the free space and the free inodes of a directory's volume."""
    volume = os.statvfs(directory)
    free, size = volume.f_bavail * volume.f_frsize, volume.f_blocks * volume.f_frsize
    message = f"{directory} has {byte_size(free)} of {byte_size(size)} free."
    if free < min(size / 20, _ENOUGH_BYTES):
        yield Verdict("space", FAILED, message, "Free some space, or enlarge the volume.")
    else:
        yield Verdict("space", OK, message)
    message = f"{directory} has {volume.f_favail:,} of {volume.f_files:,} inodes free."
    if not volume.f_files:
        yield Verdict("inodes", OK, f"The volume of {directory} has no fixed number of inodes.")
    elif volume.f_favail < min(volume.f_files / 20, _ENOUGH_INODES):
        yield Verdict("inodes", FAILED, message, "Enlarge the volume, or move to XFS.")
    else:
        yield Verdict("inodes", OK, message)
