"""Checking, after a relink, that Fedora answers as planned."""

from filestore.errors import ConflictError
from filestore.fedora.server import Fedora
from filestore.fedora.states import state_path
from filestore.reconcile.links import plain_url
from filestore.reconcile.relinking.matching import holds_bytes_of
from filestore.reconcile.relinking.plans import Task


def confirm(fedora: Fedora, task: Task) -> None:
    """Raise ConflictError unless the snapshots, in order, and the current state are as planned."""
    path, plan = task.binary.path, task.plan
    if plan.snapshots or task.binary.has_placeholder:
        labels = [snapshot.label for snapshot in fedora.snapshots(path)]
        if labels != [goal.label for goal in plan.snapshots]:
            raise _changed(f"{path} has the snapshots {labels}, not the planned ones")
    for goal in (planned for planned in (*plan.snapshots, plan.current) if planned.version):
        place = state_path(path, goal.label)
        if plain_url(fedora.look(place).redirect) != plain_url(task.url(goal)):
            raise _changed(f"{place} does not answer as planned; someone wrote to it")
        uploaded = None if task.host else fedora.describe(place)
        if (
            uploaded
            and uploaded.digests
            and not holds_bytes_of(task.stored, task.link(goal), uploaded)
        ):
            raise _changed(f"{place} does not hold the bytes that were sent")


def _changed(what: str) -> ConflictError:
    return ConflictError(f"{what}. Retry.", "changed")
