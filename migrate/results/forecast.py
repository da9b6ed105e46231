"""What a dry run can tell only from all objects together: clashing ids, and the time needed."""

import time
from dataclasses import dataclass, field

from filestore.errors import ConflictError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.store.address import DEPTH
from migrate.results.outcomes import Effort, Outcome
from migrate.results.tables import Table

# Measured against Fedora 4.7 and 6.1 on ext4. A write and its confirmation cost as much as
# this many HEADs; a version's syncs take this long; a byte is read back after it was copied.
_HEADS_TO_A_WRITE, _SECONDS_TO_A_VERSION, _PASSES = 5, 0.01, 2
_MOST_BASES = 10
# Small files show how long a call waits, and nothing of how fast bytes flow: assume a gigabit.
_LEAST_SAMPLE, _ASSUMED_RATE = 2**20, 100e6


@dataclass
class Forecast:
    """What a dry run has gathered so far. `owners` has the path in Fedora of each id."""

    owners: Table
    #: Where Fedora is to write a backup, which needs room too.
    backup: str | None = None
    #: The containers whose pair trees hold the objects.
    bases: set[FedoraPath] = field(default_factory=set)
    effort: Effort = field(default_factory=Effort)
    started: float = field(default_factory=time.monotonic)

    def add(self, outcome: Outcome) -> Outcome:
        """Take in an outcome, and fail it if another resource already has its id."""
        self.effort = self.effort.plus(outcome.effort)
        if not (owner := outcome.owner):
            return outcome
        # A UUID clashes with no other, and Fedora 4 puts whatever is POSTed in a pair tree.
        if (
            layout.pairtree_id(owner)
            and not layout.is_minted(owner)
            and len(self.bases) < _MOST_BASES
        ):
            self.bases.add(FedoraPath(owner.names[:-DEPTH]))
        first = self.owners.setdefault(outcome.id, str(owner))
        if first != str(owner) and not outcome.failure:
            advice = "Set FEDORA_URL to Fedora's REST root, so that one store serves both."
            outcome.versions = outcome.size = 0
            outcome.fail(
                ConflictError(f"{first} has the same id as {owner}. {advice}", "id-in-use")
            )
        return outcome

    def seconds(self, versions: int, size: int, workers: int, fedora: Fedora | None) -> float:
        """Estimate the real run's time, from this run's pace, its samples and a few calls."""
        writes = self.effort.writes
        # A run that relinks surveys each object twice.
        surveying = (time.monotonic() - self.started) * (2 if writes else 1)
        copying = _time_to_copy(versions, size, self.effort)
        writing = writes * _HEADS_TO_A_WRITE * _time_of_a_call(fedora) if fedora and writes else 0
        side_by_side = max(1, min(workers, versions))
        return surveying + copying / side_by_side + versions * _SECONDS_TO_A_VERSION + writing


def _time_to_copy(versions: int, size: int, effort: Effort) -> float:
    wait = effort.waited_seconds / max(1, effort.samples)
    if effort.sampled_bytes < _LEAST_SAMPLE:
        return versions * wait + _PASSES * size / _ASSUMED_RATE
    return versions * wait + _PASSES * size * effort.sampled_seconds / effort.sampled_bytes


def _time_of_a_call(fedora: Fedora) -> float:
    """Return the median time of five HEADs, in seconds."""
    seconds = []
    for _ in range(5):
        started = time.monotonic()
        fedora.find_at(fedora.base)
        seconds.append(time.monotonic() - started)
    return sorted(seconds)[2]
