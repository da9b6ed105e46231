"""Keeping replicas up to date for as long as we run."""

import time
from collections.abc import Iterator

from filestore.errors import FilestoreError
from filestore.replicas.replicate import Replication
from filestore.replicas.transfer import Transferred

POLL_SECONDS = 0.5
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0


class Follower:
    """One replica's turns. What fails is tried again, at longer and longer intervals."""

    def __init__(self, replication: Replication) -> None:
        self._replication, self.name = replication, replication.replica.name
        self.has_begun = self._is_down = False
        self._pause, self._next_review = _FIRST_PAUSE, 0.0

    @property
    def troubles(self) -> set[str]:
        """The addresses that are still owed, and the replica's own name while it is down."""
        return {*self._replication.owed, *([self.name] if self._is_down else ())}

    def turn(self) -> Iterator[Transferred]:
        """Send what is new. An idle turn reads the end of the change log, and nothing else."""
        was_well, is_review = not self.troubles, time.monotonic() >= self._next_review
        try:
            if not is_review and (self._is_down or not self._replication.has_news()):
                return
            self._replication.begin()  # each time, since the disk may have been swapped
            self.has_begun = True
            yield from self._replication.changes(retrying=is_review)
            if is_review:
                self._replication.finish()
            self._is_down = False
        except FilestoreError:
            self._is_down = True
            raise
        finally:
            if is_review or (was_well and self.troubles):
                self._plan_review()

    def _plan_review(self) -> None:
        is_well = not self.troubles
        self._next_review = time.monotonic() + (_LONGEST_PAUSE if is_well else self._pause)
        self._pause = _FIRST_PAUSE if is_well else min(2 * self._pause, _LONGEST_PAUSE)
