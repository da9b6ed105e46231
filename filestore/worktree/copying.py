"""Copying files out of the store, each checked as it passes."""

import os
from collections.abc import Mapping
from contextlib import closing
from functools import partial

from filestore import times
from filestore.bag.record import File, Version
from filestore.errors import DamageError
from filestore.fs import disk
from filestore.fs.digests import CHUNK, Hasher, chunks_of
from filestore.parallel import Workers, cores
from filestore.store.objects import REPAIR_HINT, StoredObject, open_recorded
from filestore.worktree.state import status_of

# Fewer small files than this are copied before other processes could start.
_WORTH_SHARING = 500


def copy_out(stored: StoredObject, version: Version, file: File, target: str) -> str:
    """Write a checked copy, never a link, at a path that is free. Returns its status."""
    hasher = Hasher()
    what = f"{file.path} in version {version.number} of {version.id}"
    with open_recorded(stored.path_of(version, file), what) as source:
        descriptor = os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        try:
            for chunk in chunks_of(source):
                hasher.update(chunk)
                disk.write_all(descriptor, chunk)
            if hasher.content().sha256 != file.sha256:
                raise DamageError(f"{what} is damaged. {REPAIR_HINT}")
            modified = times.to_nanoseconds(file.modified)
            os.utime(descriptor, ns=(modified, modified))
            return status_of(os.fstat(descriptor))
        finally:
            os.close(descriptor)


def copy_all_out(
    stored: StoredObject, version: Version, files: Mapping[str, File], directory: str
) -> dict[str, str]:
    """Copy these files into `directory`, and return the status of each copy, by path.

    After an error, nothing is still being written.
    """
    # Workers ignore Ctrl-C until their files are done, so large files stay with us.
    small = [(path, file) for path, file in files.items() if file.size < CHUNK]
    workers = Workers(cores() if len(small) >= _WORTH_SHARING else 1, processes=True, groups=True)
    # This goes to a worker with each group, so it must not carry the list of files.
    copy_one = partial(
        _copy_into,
        directory,
        StoredObject(stored.directory, stored.address),
        Version(version.id, version.number, version.created),
    )
    with closing(workers.map(copy_one, small)) as copied:
        statuses = dict(copied)
    statuses.update(copy_one(item) for item in files.items() if item[0] not in statuses)
    return statuses


def _copy_into(
    directory: str, stored: StoredObject, version: Version, placed: tuple[str, File]
) -> tuple[str, str]:
    path, file = placed
    return path, copy_out(stored, version, file, f"{directory}/{path}")
