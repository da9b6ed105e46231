"""The journal: all that Fedora must end up holding, kept in the object until Fedora holds it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from filestore.bag.record import json_bytes
from filestore.digests import sha256_of
from filestore.fedora.paths import FedoraPath
from filestore.linking.plans import Goal, Plan
from filestore.store import disk, notes
from filestore.store.objects import JOURNAL, StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in


class Journal(NamedTuple):
    """Plans by the key of each binary's path."""

    is_rollback: bool
    plans: Mapping[str, Plan]


def read_journal(stored: StoredObject) -> Journal | None:
    record = stored.read_note(JOURNAL)
    if record is None:
        return None
    plans = {
        key: Plan(
            plan["role"], [Goal(**each) for each in plan["snapshots"]], Goal(**plan["current"])
        )
        for key, plan in record["binaries"].items()
    }
    return Journal(record["rollback"], plans)


def _marker(root: Root, stored: StoredObject) -> str:
    return f"{root.private}/relinking/{sha256_of(stored.address.encode())}"


def write_journal(root: Root, stored: StoredObject, owner: FedoraPath, journal: Journal) -> None:
    binaries = {
        key: {
            "role": plan.role,
            "snapshots": [each._asdict() for each in plan.snapshots],
            "current": plan.current._asdict(),
        }
        for key, plan in journal.plans.items()
    }
    with staging_in(root) as staging:
        # The marker only lets the next run find this object without a search.
        disk.make_directories(os.path.dirname(_marker(root, stored)), root.directory_mode)
        with open(_marker(root, stored), "w", encoding="utf-8") as marker:
            marker.write(str(owner))
        record = {"rollback": journal.is_rollback, "binaries": binaries}
        notes.write_note(staging, stored, JOURNAL, json_bytes(record) + b"\n")


def close_journal(root: Root, stored: StoredObject) -> None:
    if os.path.exists(f"{stored.directory}/{JOURNAL}"):
        notes.remove_note(stored, JOURNAL)
    disk.remove(_marker(root, stored))


def unfinished(root: Root) -> Iterator[FedoraPath]:
    """The Fedora paths of the objects that a run left half relinked, or is relinking now."""
    folder = f"{root.private}/relinking"
    for name in os.listdir(folder) if os.path.isdir(folder) else ():
        with suppress(OSError, ValueError):
            if owner := disk.read_file(f"{folder}/{name}").decode():
                yield FedoraPath.listed(owner)
