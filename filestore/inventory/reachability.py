"""Whether each replica is there right now, is a copy of its own, and still has its objects."""

import math
import os
import threading
import time
from collections.abc import Sequence

from filestore.errors import FilestoreError, storage_errors
from filestore.fixity.findings import Known
from filestore.inventory.index import Index
from filestore.inventory.tables import Database
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.replicas.spot_check import lost_among
from filestore.store.root import Root

_LONGEST_MEMORY_SECONDS = 60
UNREACHABLE, IN_DOUBT, DUPLICATE = "unreachable", "in-doubt", "duplicate"
SAME_VOLUME = "same-volume"


class Problem(str):
    """Why no copy in a replica counts. `state` is that of each of them."""

    state = UNREACHABLE
    summary = "cannot be reached"


class _Loss(Problem):
    state = IN_DOUBT
    summary = "has lost objects"


class _Duplicate(Problem):
    state = DUPLICATE
    summary = "is another name for a copy that is already counted"


class _SharedVolume(Problem):
    state = SAME_VOLUME
    summary = "shares its volume with a copy that is already counted"


class ReplicaWatch:
    """Asks the replicas whether they count as copies, and waits `patience` seconds for answers.

    The slower an answer is to come, the longer it is kept. One failure takes every copy on a
    volume, so only the first there counts, unless this is a trial.
    """

    def __init__(self, root: Root, patience: float, *, is_trial: bool = False) -> None:
        self._root, self._patience, self._is_trial = root, patience, is_trial
        self._questions: dict[str, _Question] = {}

    def problems(
        self, names: Sequence[str], database: Database | None = None
    ) -> dict[str, Problem | None]:
        """Why each does not count, or None. With the index, each gets a spot check."""
        for name in names:
            if name not in self._questions or self._questions[name].expires < time.monotonic():
                sample = Index(database).sample(name) if database else []
                self._questions[name] = _Question(self._root, name, sample)
        asked = {name: self._questions[name] for name in names}
        for question in asked.values():
            question.join(max(0, question.began + self._patience - time.monotonic()))
        problems = {name: question.problem for name, question in asked.items()}
        first_names = {_identity(self._root.path): self._root.path}
        first_on_volume = {device: name for (device, _), name in first_names.items()}
        for name, question in asked.items():
            if not question.identity:
                continue
            if (first := first_names.setdefault(question.identity, name)) != name:
                problems[name] = _Duplicate(f"{name} is the same directory as {first}.")
            elif not (problems[name] or self._is_trial):
                first = first_on_volume.setdefault(question.identity[0], name)
                if first != name:
                    problems[name] = _SharedVolume(f"{name} is on the same volume as {first}.")
        return problems


def _identity(directory: str) -> tuple[int, int]:
    """The same through any link or bind mount."""
    with storage_errors(f"reach {directory}"):
        status = os.stat(directory)
    return status.st_dev, status.st_ino


class _Question(threading.Thread):
    """On a thread that nothing waits for, since a dead mount never answers."""

    def __init__(self, root: Root, replica: str, sample: Sequence[Known]) -> None:
        super().__init__(daemon=True)
        self._root, self._replica, self._sample = root, replica, sample
        self.identity: tuple[int, int] | None = None
        self.began, self.expires = time.monotonic(), math.inf
        self.problem: Problem | None = Problem(f"{replica} does not answer.")
        self.start()

    def run(self) -> None:
        try:
            with storage_errors(f"reach {self._replica}"):
                place = replica_at(self._replica, self._root)
                require_replica_of(place, self._root.identify())
            self.identity = _identity(place.name) if place.is_local else None
            lost = len(lost_among(place, self._sample))
            loss = f"{place.name} lacks {lost} of the {len(self._sample)} that were looked for."
            self.problem = _Loss(loss) if lost else None
        except FilestoreError as error:
            self.problem = Problem(error)
        finally:
            now = time.monotonic()
            self.expires = now + min(20 * (now - self.began), _LONGEST_MEMORY_SECONDS)
