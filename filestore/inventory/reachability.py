"""Whether each replica is there right now, is a copy of its own, and still has its objects."""

import math
import os
import threading
import time
from collections.abc import Sequence

from filestore.errors import FilestoreError, storage_errors
from filestore.index.database import Index
from filestore.index.findings import Known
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
        self._probes: dict[str, _Probe] = {}

    def problems(
        self, names: Sequence[str], database: Database | None = None
    ) -> dict[str, Problem | None]:
        """Return by name why each replica does not count, or None if it does.

        With `database`, each is also checked for a sample of the objects that it should have.
        """
        for name in names:
            if name not in self._probes or self._probes[name].expires < time.monotonic():
                sample = Index(database).sample(name) if database else []
                self._probes[name] = _Probe(self._root, name, sample)
        probes = {name: self._probes[name] for name in names}
        for probe in probes.values():
            probe.join(max(0, probe.began + self._patience - time.monotonic()))
        problems = {name: probe.problem for name, probe in probes.items()}
        first_names = {_identity(self._root.path): self._root.path}
        first_on_volume = {device: name for (device, _), name in first_names.items()}
        for name, probe in probes.items():
            if not probe.identity:
                continue
            if (first := first_names.setdefault(probe.identity, name)) != name:
                problems[name] = _Duplicate(f"{name} is the same directory as {first}.")
            elif not (problems[name] or self._is_trial):
                first = first_on_volume.setdefault(probe.identity[0], name)
                if first != name:
                    problems[name] = _SharedVolume(f"{name} is on the same volume as {first}.")
        return problems


def _identity(directory: str) -> tuple[int, int]:
    """Return a directory's device and inode, which are the same through any link or mount."""
    with storage_errors(f"reach {directory}"):
        status = os.stat(directory)
    return status.st_dev, status.st_ino


class _Probe(threading.Thread):
    """Probes one replica, on a daemon thread, since a dead mount never answers."""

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
