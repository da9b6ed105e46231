"""The room that a migration needs on each volume: for the store, its replicas and a backup."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from filestore.setup.volumes import nearest_existing, volume_of
from filestore.text import byte_size

# What a bag's tag files and folders take, measured on ext4.
_VERSION_OVERHEAD = 52 * 1024


@dataclass(frozen=True)
class Need:
    """What one volume must take. `free` is None for a bucket, or another machine's disk."""

    places: tuple[str, ...]
    needed: int
    free: int | None

    @property
    def fits(self) -> bool:
        """Whether there is room, or may be. False only if the volume is known to be too small."""
        return self.free is None or self.needed <= self.free

    def __str__(self) -> str:
        need = f"That needs about {byte_size(self.needed)} for {' and '.join(self.places)}"
        if self.free is None:
            return f"{need}; what is free there is unknown."
        return (
            f"{need}; {byte_size(self.free)} is free{'' if self.fits else ', which is too little'}."
        )


def free_space(path: str) -> int:
    """Return the free bytes of the volume that holds a path, or would."""
    return shutil.disk_usage(nearest_existing(path)).free


def needs(
    size: int, versions: int, store: str, replicas: Sequence[str], backup: str | None
) -> list[Need]:
    """Return what each volume must take. Places that share one are added up."""
    bags = size + versions * _VERSION_OVERHEAD
    places = [
        ("the store", store, bags),
        *((f"the replica {name}", name, bags) for name in replicas),
    ]
    if backup:
        places.append((f"the backup {backup}", backup, size))
    by_volume: dict[int | str, Need] = {}
    for label, name, needed in places:
        path = os.path.abspath(os.path.expanduser(name))
        # A backup is written by Fedora, perhaps on another machine.
        is_here = "://" not in name and (name != backup or os.path.isdir(os.path.dirname(path)))
        key = volume_of(path) if is_here else name
        earlier = by_volume.get(key) or Need((), 0, free_space(path) if is_here else None)
        by_volume[key] = Need((*earlier.places, label), earlier.needed + needed, earlier.free)
    return list(by_volume.values())
