"""When replication and the audit last succeeded or failed, for each place. The index keeps it."""

import time
from collections.abc import Callable

from filestore.errors import FilestoreError
from filestore.index.database import Index

REPLICATION, AUDIT = "replication", "audit"


def recorded(index: Index, job: str, place: str, run: Callable[[], bool]) -> bool:
    """Run a job over a whole place, and record whether it succeeded."""
    try:
        succeeded = run()
    except FilestoreError:
        index.set_fact(f"{job} failed {place}", str(time.time()))
        raise
    index.set_fact(f"{job} {'succeeded' if succeeded else 'failed'} {place}", str(time.time()))
    return succeeded


def read(index: Index, job: str, place: str) -> tuple[float | None, float | None]:
    """Return the times of the last success and of the last failure."""
    succeeded, failed = (index.fact(f"{job} {word} {place}") for word in ("succeeded", "failed"))
    return float(succeeded) if succeeded else None, float(failed) if failed else None
