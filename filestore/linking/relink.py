"""Relink: compare a binary with its plan, and make the calls that are missing.

The same procedure puts the bytes back in a rollback. It can be cut off anywhere and run again.
"""

from collections.abc import Iterable

from filestore.digests import chunks_of
from filestore.errors import FedoraError
from filestore.fedora.server import Fedora
from filestore.fedora.states import state_path
from filestore.linking.journal import Journal
from filestore.linking.plans import Goal, Task, plan_for
from filestore.linking.survey import PLACEHOLDER, Binary
from filestore.store.objects import StoredObject


def tasks_for(
    stored: StoredObject, binaries: Iterable[Binary], journal: Journal | None, host: str | None
) -> list[Task]:
    """One for each binary of ours that Fedora does not yet hold as it should."""
    earlier = journal.plans if journal else {}
    tasks = (
        Task(stored, host, binary, plan_for(binary, earlier.get(binary.path.key)))
        for binary in binaries
        if not binary.foreign
    )
    return [task for task in tasks if not task.is_finished()]


def relink(fedora: Fedora, task: Task) -> None:
    binary, current, etag = task.binary, task.plan.current, task.binary.etag
    snapshots = _Snapshots(fedora, binary)
    last = current if task.is_met(current, binary.current) else None
    for turn, goal in enumerate(task.outstanding()):
        # The PUT comes first: its If-Match stops us before anything is deleted.
        if not turn or not last or last[1:] != goal[1:]:
            etag, last = _put(fedora, task, goal, etag), goal
        assert goal.label
        snapshots.delete(goal.label)
        snapshots.make(goal.label)
    if not last or last[1:] != current[1:]:
        _put(fedora, task, current, etag)
    snapshots.try_delete(PLACEHOLDER)


def _put(fedora: Fedora, task: Task, goal: Goal, etag: str | None) -> str | None:
    (version, file), path = task.link(goal), task.binary.path
    if url := task.url(goal):
        return fedora.put_external(path, url, goal.filename, file.mime_type, etag)
    with task.stored.open(task.stored.bag(version).version, file) as stream:
        return fedora.put_bytes(path, chunks_of(stream), goal.filename, file.mime_type, etag)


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
        """Whether there is no such snapshot now."""
        if label in self._labels and self._fedora.delete_snapshot(state_path(self._path, label)):
            self._labels.remove(label)
        return label not in self._labels
