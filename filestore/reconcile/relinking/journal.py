"""The journal: all that Fedora must end up holding, kept in the object until Fedora holds it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from filestore.bag.record import json_bytes
from filestore.errors import DamageError, storage_errors
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.reconcile import marks
from filestore.reconcile.relinking.plans import Goal, Plan
from filestore.store import sidecars
from filestore.store.lookup import at
from filestore.store.objects import JOURNAL, StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in


class Journal(NamedTuple):
    """A relink or rollback in progress: its plans, by the key of each binary's path."""

    is_rollback: bool
    plans: Mapping[str, Plan]


def has_journal(stored: StoredObject) -> bool:
    """Whether a relink or rollback of this object has begun and not finished."""
    return disk.exists(f"{stored.directory}/{JOURNAL}")


def read_journal(stored: StoredObject) -> Journal | None:
    """Return the object's journal, or None. Raises DamageError if it is malformed."""
    record = stored.read_note(JOURNAL)
    if record is None:
        return None
    try:
        plans = {key: _read_plan(plan) for key, plan in record["binaries"].items()}
        return Journal(record["rollback"], plans)
    except (KeyError, TypeError, AttributeError) as error:
        raise DamageError(
            f"{stored.directory}/{JOURNAL} is damaged. Copy it back from a replica or a backup."
        ) from error


def _read_plan(plan: dict[str, Any]) -> Plan:
    goals = [*plan["snapshots"], plan["current"]]
    files = plan.get("files") or [{}] * len(goals)
    *snapshots, current = (Goal(**goal, **file) for goal, file in zip(goals, files, strict=False))
    return Plan(plan["role"], snapshots, current)


def _plan_record(plan: Plan) -> dict[str, Any]:
    goals = [goal._asdict() for goal in (*plan.snapshots, plan.current)]
    # Apart from the goals, so that release 1.0 can still read those.
    files = [{name: goal.pop(name) for name in ("path", "mime_type")} for goal in goals]
    return {"role": plan.role, "snapshots": goals[:-1], "current": goals[-1], "files": files}


def write_journal(root: Root, stored: StoredObject, owner: FedoraPath, journal: Journal) -> None:
    """Write the journal into the object, durably, before Fedora is changed."""
    binaries = {key: _plan_record(plan) for key, plan in journal.plans.items()}
    # The mark only lets a gateway or the next run find this object without a search.
    marks.add(root, stored.address, owner, marks.Write(marks.RELINK, owner.key), durably=False)
    with staging_in(root) as staging, storage_errors(f"write the journal of {stored.id}"):
        record = {"rollback": journal.is_rollback, "binaries": binaries}
        sidecars.write_note(staging, stored, JOURNAL, json_bytes(record) + b"\n")


def close_journal(root: Root, stored: StoredObject) -> None:
    """Remove the journal, and the dirty mark if only the relink had made it."""
    if has_journal(stored):
        sidecars.remove_note(stored, JOURNAL)
    mark = marks.read(root, stored.address)
    if not mark.has_changes:
        marks.clear(root, stored.address, mark)


def unfinished(root: Root) -> Iterator[FedoraPath]:
    """Yield the paths of the objects that a run left half relinked, or is relinking now."""
    for address, mark in marks.dirty(root):
        if mark.owner and has_journal(at(root, address)):
            yield mark.owner
