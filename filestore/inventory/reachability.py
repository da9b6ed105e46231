"""Whether each replica is there right now."""

import math
import threading
import time
from collections.abc import Sequence

from filestore.errors import FilestoreError, storage_errors
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.store.root import Root

_LONGEST_MEMORY_SECONDS = 60


class ReplicaWatch:
    """Waits `patience` seconds for an answer. The slower one is to come, the longer it is kept."""

    def __init__(self, root: Root, patience: float) -> None:
        self._root, self._patience = root, patience
        self._questions: dict[str, _Question] = {}

    def problems(self, names: Sequence[str]) -> dict[str, str | None]:
        """Why each cannot be reached, or None."""
        for name in names:
            if name not in self._questions or self._questions[name].expires < time.monotonic():
                self._questions[name] = _Question(self._root, name)
        asked = {name: self._questions[name] for name in names}
        for question in asked.values():
            question.join(max(0, question.began + self._patience - time.monotonic()))
        return {name: question.problem for name, question in asked.items()}


class _Question(threading.Thread):
    """On a thread that nothing waits for, since a dead mount never answers."""

    def __init__(self, root: Root, replica: str) -> None:
        super().__init__(daemon=True)
        self._root, self._replica = root, replica
        self.began, self.expires = time.monotonic(), math.inf
        self.problem: str | None = f"{replica} does not answer."
        self.start()

    def run(self) -> None:
        try:
            with storage_errors(f"reach {self._replica}"):
                require_replica_of(replica_at(self._replica, self._root), self._root.identify())
            self.problem = None
        except FilestoreError as error:
            self.problem = str(error)
        finally:
            now = time.monotonic()
            self.expires = now + min(20 * (now - self.began), _LONGEST_MEMORY_SECONDS)
