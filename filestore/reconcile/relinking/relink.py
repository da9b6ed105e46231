"""Relink: compare a binary with its plan, and make the calls that are missing.

The same procedure puts the bytes back in a rollback. It can be cut off anywhere and run again.

To relink a snapshot in Fedora 4, we PUT the link with `If-Match`, delete the old snapshot, and make
it again. Fedora will not delete a binary's last snapshot, so a placeholder stands in meanwhile. Its
transactions do not cover snapshots, and are not used.
"""

from collections.abc import Iterable, Sequence

from filestore.errors import ConflictError, FedoraError, GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource, state_path
from filestore.fs.digests import chunks_of
from filestore.reconcile.relinking.confirm import confirm
from filestore.reconcile.relinking.journal import (
    Journal,
    close_journal,
    read_journal,
    write_journal,
)
from filestore.reconcile.relinking.matching import match
from filestore.reconcile.relinking.plans import Goal, Task, plan_for
from filestore.reconcile.relinking.survey import PLACEHOLDER, Binary, find_owner, survey
from filestore.reconcile.snapshots import keep_unrecorded
from filestore.store.objects import StoredObject
from filestore.store.root import Root


def tasks_for(
    stored: StoredObject, binaries: Iterable[Binary], journal: Journal | None, host: str | None
) -> list[Task]:
    """Return a task for each binary that Fedora is not yet confirmed to hold as it should.

    A binary that links to anything but this object's files is left out.
    """
    earlier = journal.plans if journal else {}
    tasks = (
        Task(stored, host, binary, plan_for(binary, earlier.get(binary.path.key)))
        for binary in binaries
        if not binary.foreign
    )
    return [task for task in tasks if task.binary.path.key in earlier or not task.is_finished()]


def finish_relinking(
    fedora: Fedora, root: Root, stored: StoredObject, owner: FedoraPath, host: str
) -> None:
    """Complete what a killed run or rollback left, if anything. The caller holds `fedora_lock`."""
    journal = read_journal(stored)
    if not journal or all(layout.owner_of(owner.root / key) != owner for key in journal.plans):
        return
    try:
        resource = find_owner(fedora, owner, [owner.root / key for key in journal.plans])
    except NotFoundError as error:
        if isinstance(error, GoneError):  # only a tombstone proves that nothing is left to finish
            close_journal(root, stored)
        return
    matched = _matched(fedora, stored, resource, journal)
    binaries = [binary for binary in matched if binary.path.key in journal.plans]
    tasks = tasks_for(stored, binaries, journal, None if journal.is_rollback else host)
    _carry_out(fedora, root, stored, owner, tasks)


def put_bytes_back(fedora: Fedora, root: Root, stored: StoredObject, owner: FedoraPath) -> None:
    """Roll one object back, with no copying. The caller holds `fedora_lock`."""
    journal = read_journal(stored)
    binaries = _matched(fedora, stored, fedora.look(owner), journal)
    if tasks := tasks_for(stored, binaries, journal, None):
        fedora.require_way_back()
    _carry_out(fedora, root, stored, owner, tasks)


def _matched(
    fedora: Fedora, stored: StoredObject, owner: Resource, journal: Journal | None
) -> list[Binary]:
    is_rolling_back = bool(journal and journal.is_rollback)
    binaries, _ = survey(fedora, owner)
    return match(stored, owner.path, binaries, is_rolling_back=is_rolling_back).binaries


def _carry_out(
    fedora: Fedora, root: Root, stored: StoredObject, owner: FedoraPath, tasks: Sequence[Task]
) -> None:
    begin(root, stored, owner, tasks)
    for task in tasks:
        relink(fedora, task)
        confirm(fedora, task)
    close_journal(root, stored)


def begin(root: Root, stored: StoredObject, owner: FedoraPath, tasks: Sequence[Task]) -> None:
    """Record all that the tasks will overwrite, and all that Fedora must hold after them."""
    for task in tasks:
        if task.would_lose_bytes():
            raise ConflictError(
                f"{task.binary.path} holds bytes that are not in the store yet, so it cannot be"
                " rewritten. Run `filestore-migrate run`.",
                "half-relinked",
            )
    if tasks:
        keep_unrecorded(root, stored, [task.binary for task in tasks])
        plans = {task.binary.path.key: task.plan for task in tasks}
        write_journal(root, stored, owner, Journal(not tasks[0].host, plans))


def relink(fedora: Fedora, task: Task) -> None:
    """Make the calls that bring one binary to its plan: each snapshot, then the current state."""
    binary, current = task.binary, task.plan.current
    etag = binary.etag
    # Goals are compared from `[1:]` on, which is all but their labels.
    snapshots = _Snapshots(fedora, binary)
    last = current if task.is_met(current, binary.current) else None
    for position, goal in enumerate(task.outstanding()):
        # The PUT comes first: its If-Match stops us before anything is deleted.
        if position == 0 or not last or last[1:] != goal[1:]:
            etag = _put(fedora, task, goal, etag)
            last = goal
        assert goal.label
        snapshots.delete(goal.label)
        snapshots.make(goal.label)
    if not last or last[1:] != current[1:]:
        _put(fedora, task, current, etag)
    snapshots.try_delete(PLACEHOLDER)


def _put(fedora: Fedora, task: Task, goal: Goal, etag: str | None) -> str | None:
    """Make a goal the binary's current state, and return the new ETag."""
    version, file = task.link(goal)
    path = task.binary.path
    if url := task.url(goal):
        return fedora.put_external(path, url, goal.filename, task.mime_type(goal), etag)
    with task.stored.open(task.stored.bag(version).version, file) as stream:
        return fedora.put_bytes(path, chunks_of(stream), goal.filename, task.mime_type(goal), etag)


class _Snapshots:
    """A binary's snapshots, while they are made again."""

    def __init__(self, fedora: Fedora, binary: Binary) -> None:
        self._fedora, self._path = fedora, binary.path
        self._labels = [state.label for state in binary.snapshots]

    def make(self, label: str) -> None:
        self._fedora.snapshot(self._path, label)
        self._labels.append(label)

    def delete(self, label: str) -> None:
        # Fedora keeps the snapshot that the current state descends from. That is the newest,
        # or after a revert an older one, and a new snapshot takes over from either.
        if self._labels[-1:] != [label] and self.try_delete(label):
            return
        if self.try_delete(PLACEHOLDER):
            self.make(PLACEHOLDER)
        if not self.try_delete(label):
            raise FedoraError(
                f"Fedora will not delete the snapshot {label} of {self._path}. Retry."
            )

    def try_delete(self, label: str) -> bool:
        """Delete a snapshot if Fedora allows it, and return whether it is gone now."""
        if label in self._labels and self._fedora.delete_snapshot(state_path(self._path, label)):
            self._labels.remove(label)
        return label not in self._labels
