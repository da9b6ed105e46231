"""Whether the store can take a write, as both servers report it."""

import errno
import logging
import os
import time
from functools import lru_cache

from filestore.errors import FilestoreError, storage_errors
from filestore.fs import disk
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.text import printable

log = logging.getLogger("filestore")


def store_problem(root: Root) -> str | None:
    """Return one word for what is wrong with the store, or None. The log gets the rest."""
    try:
        root.check_health()
        _write_to_disk(root, int(time.monotonic()))
    except FilestoreError as error:
        log.error("Unhealthy: %s", printable(str(error)))
        return _cause_of(error)
    return None


@lru_cache(8)
def _write_to_disk(root: Root, second: int) -> None:
    """Sync one byte, at most once a second. The cache would answer a read for a failing disk."""
    if os.access(root.staging, os.W_OK):
        with storage_errors("write to the store"), staging_in(root) as staging:
            disk.sync([staging.write(staging.new_path(), b"?")])


def _cause_of(error: FilestoreError) -> str:
    if not isinstance(error.__cause__, OSError):
        return "no-store"
    if error.code == "disk-full":
        return error.code
    causes = {errno.EROFS: "read-only", errno.EACCES: "no-permission"}
    return causes.get(error.__cause__.errno or 0, "disk-failing")
