"""A cheap look for wholesale loss: whether a place still has a few of the objects that it had."""

from collections.abc import Sequence
from contextlib import suppress

from filestore.index.findings import Known
from filestore.replicas.contract import READ_FAILURES, Place


def lost_among(place: Place, sample: Sequence[Known]) -> list[Known]:
    """Return the objects of `sample` whose newest known version `place` no longer has.

    No file is read. What cannot be listed is not known to be lost.
    """
    lost = []
    for known in sample:
        with suppress(*READ_FAILURES):
            copy = place.copy(known.address)
            if known.newest not in copy.numbers() and not copy.is_purged():
                lost.append(known)
    return lost
