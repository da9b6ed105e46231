"""Destroying an object on purpose."""

from collections.abc import Sequence

from filestore import times
from filestore.address import address_of
from filestore.bag.record import json_bytes
from filestore.errors import storage_errors
from filestore.replicas.contract import Place
from filestore.store.objects import TOMBSTONE


def purge(
    store: Place, replicas: Sequence[Place], object_id: str, author: str | None, message: str | None
) -> None:
    """Destroy every version, here and in `replicas`, and leave a tombstone. Safe to repeat."""
    address = address_of(object_id)
    own = store.copy(address)
    record = {"id": object_id, "time": times.now(), "author": author, "message": message}
    with storage_errors(f"purge {object_id}"):
        tombstone = own.read_note(TOMBSTONE) if own.is_purged() else json_bytes(record) + b"\n"
        for place in (store, *replicas):
            place.copy(address).destroy(tombstone)
