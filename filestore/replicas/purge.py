"""Destroying an object on purpose, and what its tombstone says."""

import json
from collections.abc import Sequence
from contextlib import suppress

from filestore import limits, times
from filestore.bag.record import json_bytes
from filestore.errors import DamageError, FilestoreError, StorageError, storage_errors
from filestore.index.findings import Report, unfinished_purge
from filestore.replicas.contract import Copy, Place
from filestore.store.address import address_of
from filestore.store.objects import TOMBSTONE

REINSTATEMENT = "reinstatement"


def purge(
    store: Place, replicas: Sequence[Place], object_id: str, author: str | None, message: str | None
) -> None:
    """Destroy every version, here and in `replicas`, and leave a tombstone. Safe to repeat.

    Until all of that is done the object is marked, so that every audit reports it.
    """
    limits.AUTHOR.check(len(author or ""))
    limits.MESSAGE.check(len(message or ""))
    address = address_of(object_id)
    store_copy = store.copy(address)
    done = Report(address, object_id, purged=True)
    record = {"id": object_id, "time": times.now(), "author": author, "message": message}
    with storage_errors(f"purge {object_id}"):
        tombstone = (
            store_copy.read_note(TOMBSTONE)
            if store_copy.is_purged()
            else json_bytes(record) + b"\n"
        )
        with suppress(StorageError):  # a full disk must not keep a purge from making room
            unfinished = unfinished_purge(in_replicas=bool(replicas))
            store.mark(Report(address, object_id, findings=[unfinished]))
        store_copy.destroy(tombstone)
    failures = []
    for replica in replicas:
        try:
            with storage_errors(f"purge {object_id} in {replica.name}"):
                replica.copy(address).destroy(tombstone)
                replica.mark(done)
        except FilestoreError as error:
            failures.append(str(error))
    if failures:
        raise StorageError(f"{object_id} was purged here, but not everywhere. {' '.join(failures)}")
    store.mark(done)


def tombstone_of(copy: Copy) -> bytes:
    """Return the copy's tombstone. Raise DamageError unless it names this object.

    A stray file of that name must not destroy a replica.
    """
    data = copy.read_note(TOMBSTONE)
    with suppress(ValueError, KeyError, TypeError, AttributeError, FilestoreError):
        if address_of(json.loads(data)["id"]) == copy.address:
            return data
    raise DamageError(
        f"The {TOMBSTONE} in {copy.place} is damaged, or is another object's."
        " Remove it if the object was not purged."
    )


def was_reinstated(copy: Copy, purged: Copy) -> bool:
    """Whether `copy` was brought back after the purge that `purged` still shows."""
    events = [name for name in copy.note_names() if REINSTATEMENT in name]
    when = json.loads(tombstone_of(purged)).get("time") if events else None
    return any(json.loads(copy.read_note(name)).get("purged") == when for name in events)
