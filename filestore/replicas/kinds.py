"""From what a user typed to a replica of the right kind."""

import os
from collections.abc import Callable

from filestore.errors import ConfigurationError
from filestore.replicas import gcs, s3
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.store.root import Root

_BY_SCHEME: dict[str, Callable[[str], Place]] = {
    "s3": s3.replica,
    "gs": gcs.replica,
}


def replica_at(name: str, store: Root) -> Place:
    """Return the replica that a path or a bucket's URL names. It may not overlap `store`."""
    scheme, is_url, rest = name.partition("://")
    if is_url:
        if scheme not in _BY_SCHEME or not rest.strip("/"):
            urls = " or ".join(f"{known_scheme}://bucket/prefix" for known_scheme in _BY_SCHEME)
            raise ConfigurationError(f"{name} cannot be a replica. Give a directory, {urls}.")
        return _BY_SCHEME[scheme](name)
    path = os.path.abspath(os.path.expanduser(name))
    if store.overlaps(path):
        raise ConfigurationError(
            f"{name} overlaps the store at {store.path}. Put the replica on another volume."
        )
    return DirectoryPlace(Root(path))


def require_replica_of(replica: Place, store_id: str) -> None:
    """Raise ConfigurationError unless `replica` is a copy of this store."""
    if replica.identify(store_id) != store_id:
        raise ConfigurationError(
            f"{replica.name} is a copy of another store. Check REPOSITORY_FILESTORE_REPLICAS."
        )
