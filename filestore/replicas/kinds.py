"""From what a user typed to a replica."""

import os

from filestore.errors import ConfigurationError
from filestore.replicas.bucket import EXTRAS, BucketPlace
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.store.root import Root


def replica_at(name: str, store: Root) -> Place:
    scheme, is_url, rest = name.partition("://")
    if is_url:
        if scheme not in EXTRAS or not rest.strip("/"):
            raise ConfigurationError(
                f"{name} cannot be a replica. Give a directory, s3://bucket/prefix or gs://bucket/prefix."
            )
        return BucketPlace(name)
    path = os.path.abspath(os.path.expanduser(name))
    if store.overlaps(path):
        raise ConfigurationError(
            f"{name} overlaps the store at {store.path}. Put the replica on another volume."
        )
    return DirectoryPlace(Root(path))


def require_replica_of(replica: Place, store_id: str) -> None:
    if replica.identify() != store_id:
        raise ConfigurationError(
            f"{replica.name} is a copy of another store. Check REPOSITORY_FILESTORE_REPLICAS."
        )
