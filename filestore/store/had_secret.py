"""Whether a store has ever been served with a secret, so that losing the secret opens nothing."""

import os

from filestore.errors import storage_errors
from filestore.fs import disk
from filestore.store.root import Root
from filestore.store.staging import staging_in

# Among the records, which replicas and restores carry.
_PATH = ".filestore-records/had-secret.txt"
_TEXT = b"This store is served with access control, and is not served without it unless asked.\n"


def is_noted(store: str) -> bool:
    """Whether the store at this path has had a secret."""
    return os.path.exists(f"{store}/{_PATH}")


def note(root: Root) -> None:
    """Record, durably, that this store has a secret. The store must exist."""
    if is_noted(root.path):
        return
    root.identify()
    with staging_in(root) as staging, storage_errors("write to the store"):
        root.make_directories(os.path.dirname(f"{root.path}/{_PATH}"))
        staging.publish_file(f"{root.path}/{_PATH}", _TEXT)
        disk.sync([root.path])
