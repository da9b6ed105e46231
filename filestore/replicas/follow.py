"""`replicate --follow`: keeping replicas up to date for as long as the process runs."""

import time
from collections.abc import Iterator

from filestore.errors import FilestoreError
from filestore.replicas.replicate import Replication
from filestore.replicas.transfer import Transferred

POLL_SECONDS = 0.5
_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0


class Follower:
    """Polls for changes and sends them to one replica. Failures are retried with backoff."""

    def __init__(self, replication: Replication) -> None:
        self._replication = replication
        self.name = replication.replica.name
        self.has_begun = self._is_down = False
        self._pause = _FIRST_PAUSE
        self._next_review = 0.0

    @property
    def troubles(self) -> set[str]:
        """The addresses that are still owed, and the replica's own name while it is down."""
        return {*self._replication.owed, *([self.name] if self._is_down else ())}

    def turn(self) -> Iterator[Transferred]:
        """Poll once, and send what is new. With no news, only the end of the change log is read."""
        was_well = not self.troubles
        is_review = time.monotonic() >= self._next_review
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
        """Set when to retry failures and look for losses: soon after trouble, else rarely."""
        is_well = not self.troubles
        self._next_review = time.monotonic() + (_LONGEST_PAUSE if is_well else self._pause)
        self._pause = _FIRST_PAUSE if is_well else min(2 * self._pause, _LONGEST_PAUSE)
