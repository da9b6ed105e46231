"""Checks and repairs that someone asked for from a page, run in the background one at a time.

Each has a small JSON file, by which any of the server's processes can show its progress. Its
thread holds a lock for as long as it lives, so a task that a restart cut off is known for one.
The checks themselves go into the fixity history, with the name of who asked.
"""

import json
import logging
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from filestore import times
from filestore.errors import ConflictError, FilestoreError, storage_errors
from filestore.fixity.audit import Schedule, audit
from filestore.fs import disk
from filestore.index import findings
from filestore.index.database import STORE, Index, index_path, open_index
from filestore.inputs.config import Settings
from filestore.inventory import health, safety
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.updating import Inventory, require_whole
from filestore.parallel import Workers
from filestore.replicas import registry
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.reaching import reach
from filestore.store import sidecars
from filestore.store.address import address_of
from filestore.store.root import Root
from filestore.store.staging import staging_in
from filestore.text import printable, quantity

CHECK, REPAIR = "check", "repair"
WAITING, RUNNING, FINISHED, STOPPED = "waiting", "running", "finished", "stopped"
_MOST_KEPT, _MOST_WAITING, _MOST_PROBLEMS, _PAGE = 200, 20, 10, 500
_NAME = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{8}")
_FAILED = (
    "(findings NOT NULL OR (place = ''"
    " AND address IN (SELECT address FROM holdings WHERE state = 'unreadable')))"
)
log = logging.getLogger("filestore")


@dataclass(frozen=True)
class Task:
    """A check or repair of an object and its contents; with no `object_id`, of the store."""

    name: str
    action: str
    object_id: str | None
    agent: str
    asked: str
    state: str = WAITING
    #: How many copies it has to go through, and the outcomes of those that it has.
    total: int = 0
    outcomes: dict[str, int] = field(default_factory=dict)
    #: What kept it from doing all that was asked.
    problems: tuple[str, ...] = ()

    @property
    def is_over(self) -> bool:
        """Whether nothing more will happen."""
        return self.state in (FINISHED, STOPPED)

    @property
    def went_well(self) -> bool:
        """Whether it finished, and every copy that it was asked about is now known to be good."""
        are_good = self.outcomes.keys() <= {findings.OK, findings.REPAIRED, findings.PURGED}
        return self.state == FINISHED and are_good and not self.problems


def start(settings: Settings, root: Root, action: str, object_id: str | None, agent: str) -> Task:
    """Record a task and start its thread. If the same one is still under way, return that."""
    root.open_for_writing()
    with storage_errors("start the task"), root.lock("starting a task"), ExitStack() as stack:
        pending = [task for task in recent(root) if not task.is_over]
        for task in pending:
            if (task.action, task.object_id) == (action, object_id):
                return task
        if len(pending) >= _MOST_WAITING:
            raise ConflictError(f"{len(pending)} tasks are waiting. Retry when some have finished.")
        for name in _names(root)[_MOST_KEPT - 1 :]:
            disk.remove(_path(root, name))
        task = Task(sidecars.stamp(), action, object_id, agent, times.now())
        stack.enter_context(root.lock(f"task {task.name}"))
        _save(root, task)
        runner = _Runner(settings, root, task)
        threading.Thread(target=runner.run, args=(stack.pop_all(),), daemon=True).start()
    return task


def recent(root: Root) -> list[Task]:
    """Return the tasks that are still on record, newest first."""
    tasks = filter(None, (read(root, name) for name in _names(root)))
    return sorted(tasks, key=lambda task: task.asked, reverse=True)


def read(root: Root, name: str) -> Task | None:
    """Return a task as it is now; None if there is none of that name."""
    task = _load(root, name) if _NAME.fullmatch(name) else None
    if not task or task.is_over:
        return task
    with root.lock(f"task {name}", wait=False, shared=True) as is_abandoned:
        task = _load(root, name)  # it may have finished just now
    if task and is_abandoned and not task.is_over:
        problem = "The server was restarted before it finished. Start it again."
        return replace(task, state=STOPPED, problems=(*task.problems, problem))
    return task


def _path(root: Root, name: str) -> str:
    return f"{root.private}/tasks/{name}"


def _names(root: Root) -> list[str]:
    try:
        return sorted(filter(_NAME.fullmatch, os.listdir(_path(root, ""))), reverse=True)
    except FileNotFoundError:
        return []


def _load(root: Root, name: str) -> Task | None:
    with suppress(FileNotFoundError, ValueError, TypeError):
        return Task(**json.loads(disk.read_file(_path(root, name))))
    return None


def _save(root: Root, task: Task) -> None:
    with storage_errors("record the task"), staging_in(root) as staging:
        root.make_directories(os.path.dirname(_path(root, task.name)))
        staging.publish_file(_path(root, task.name), json.dumps(asdict(task)).encode())


class _Runner:
    """Does what `filestore audit --all-copies` does, for the objects of one task."""

    def __init__(self, settings: Settings, root: Root, task: Task) -> None:
        self._settings, self._root, self._task = settings, root, task
        self._saved = 0.0

    def run(self, task_lock: ExitStack) -> None:
        """Run the task and save its outcome, then release the lock that shows it to be alive."""
        with task_lock:
            try:
                with self._root.lock("running a task"):
                    self._update(state=RUNNING)
                    self._audit_all_copies()
                self._task = replace(self._task, state=FINISHED)
            except Exception as error:
                is_expected = isinstance(error, FilestoreError | OSError)
                log.error("A task failed: %s", printable(str(error)), exc_info=not is_expected)
                self._task = replace(self._task, state=STOPPED)
                self._note(str(error))
            with suppress(FilestoreError):  # it will show as cut off
                _save(self._root, self._task)

    def _audit_all_copies(self) -> None:
        settings, root = self._settings, self._root
        with Inventory(settings, root).current() as view:
            replicas, missed = reach(
                root, health.replica_names(require_whole(view), settings, root)
            )
            if self._task.object_id:
                address = address_of(self._task.object_id)
                conditions = safety.safety_of(view.database, address, {}, EVERYTHING).counts
                if absent := conditions[safety.Condition.ABSENT]:
                    self._note(f"The store does not have {quantity(absent, 'listed member')}.")
        for name, error in missed.items():
            self._note(f"It went on without the replica {name}: {error}")
        places = {STORE: DirectoryPlace(root), **{place.name: place for place in replicas}}
        with open_index(index_path(settings, root), root.identify(), root) as index:
            index.agent = self._task.agent
            counts = {key: sum(map(len, self._pages_of_ids(index, key))) for key in places}
            self._update(total=sum(counts.values()))
            for key, place in places.items():
                if self._task.action == CHECK and counts[key] < counts[STORE]:
                    lacking = quantity(counts[STORE] - counts[key], "object")
                    self._note(f"{key} has not been sent {lacking}. Run `filestore replicate`.")
                others = [other for other in places.values() if other is not place]
                with registry.writing_to(root, place.name):
                    self._audit(index, key, place, others)
        if index.unrecorded:
            self._note(f"The checks are not in the fixity history. {index.unrecorded}")

    def _audit(self, index: Index, key: str, place: Place, others: list[Place]) -> None:
        is_repair = self._task.action == REPAIR
        for ids in self._pages_of_ids(index, key):
            schedule = Schedule(ids)
            for report in audit(
                place, key, others, index, schedule, Workers(1), repairing=is_repair
            ):
                outcomes = self._task.outcomes
                for mishap in report.mishaps:
                    self._note(mishap)
                self._update(
                    outcomes=outcomes | {report.outcome: outcomes.get(report.outcome, 0) + 1}
                )

    def _pages_of_ids(self, index: Index, key: str) -> Iterator[list[str]]:
        """Yield the ids that the task has to go through in one place, a page at a time."""
        object_id = self._task.object_id
        in_scope, values = Scope(within=address_of(object_id) if object_id else None).condition()
        failed = _FAILED if self._task.action == REPAIR else "1"
        sql = (
            f"SELECT address, id FROM objects WHERE place = ? AND address > ? AND {in_scope}"
            f" AND outcome IS NOT '{findings.PURGED}' AND {failed} ORDER BY address LIMIT {_PAGE}"
        )
        after = ""
        while rows := index.query(sql, key, after, *values):
            yield [row_id for _, row_id in rows]
            after = rows[-1][0]

    def _note(self, problem: str) -> None:
        problems = tuple(dict.fromkeys([*self._task.problems, problem]))
        self._task = replace(self._task, problems=problems[-_MOST_PROBLEMS:])

    def _update(self, **changes: Any) -> None:
        """Change the task. Mere progress is saved once a second."""
        self._task = replace(self._task, **changes)
        if "outcomes" not in changes or time.monotonic() - self._saved > 1:
            _save(self._root, self._task)
            self._saved = time.monotonic()
