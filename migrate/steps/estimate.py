"""Estimate: what a run would do with one object, and why it would fail. It only reads."""

import time
from collections.abc import Sequence
from itertools import count

from filestore.bag.names import is_mime_type
from filestore.fs.digests import chunks_of
from filestore.store.objects import StoredObject
from migrate.results.outcomes import PENDING, Effort, Report, step
from migrate.sources.contract import Piece, PlannedVersion
from migrate.steps.copy import distinct, refuse_if_withdrawn, unproved
from migrate.steps.relink import (
    plan,
    refuse_if_unsafe,
    require_consent,
    require_usable_label,
    what_remains,
)
from migrate.steps.survey import Found

_SAMPLE_SIZE = 16 * 2**20
_objects_seen = count(1)


@step("copy")
def estimate_copy(stored: StoredObject, versions: Sequence[PlannedVersion]) -> Report:
    """Report what copying would add, from what the source says."""
    if not versions:
        return Report()
    refuse_if_withdrawn(stored)
    pieces, number = distinct(versions), next(_objects_seen)
    # Objects 1, 2, 4, 8, ...: few, and from all along the way.
    effort = _sample(pieces[-1]) if pieces and number.bit_count() == 1 else Effort()
    size = sum(piece.size or 0 for piece in pieces)
    return Report(PENDING, len(versions), size, unproved(versions), effort=effort)


@step("copy")
def require_downloadable(found: Found) -> None:
    """Raise if Fedora cannot send one of the states that are to be copied.

    Fedora may be unable to send a state whose MIME type is not valid.
    """
    for state in (lacking for binary in found.binaries for lacking in binary.lacking):
        if not is_mime_type(state.mime_type):
            with found.open(state):
                pass


def _sample(piece: Piece) -> Effort:
    """Time the download of the start of one piece."""
    started, size = time.monotonic(), 0
    with piece.open() as stream:
        chunks = chunks_of(stream)
        next(chunks, None)
        flowing = time.monotonic()
        for chunk in chunks:
            if (size := size + len(chunk)) >= _SAMPLE_SIZE:
                break
    return Effort(
        samples=1,
        waited_seconds=flowing - started,
        sampled_bytes=size,
        sampled_seconds=time.monotonic() - flowing if size else 0,
    )


@step("relink")
def estimate_relink(found: Found, host: str | None) -> Report:
    """Report how many writes relinking would take, and raise where it would refuse.

    With no `host` the estimate is for a rollback, which puts bytes back in place of links.
    """
    tasks = plan(found, host)
    # A binary with states that are still to be copied has no complete plan yet.
    uncopied = [
        binary for binary in found.binaries if host and binary.lacking and not binary.foreign
    ]
    refuse_if_unsafe(found.item.job, [task for task in tasks if task.binary not in uncopied])
    snapshot_counts = [len(task.outstanding()) for task in tasks if task.binary not in uncopied]
    for binary in uncopied:
        labels = [state.label for state in binary.states if state.label and not state.is_permanent]
        for label in labels:
            require_usable_label(label)
        for state in binary.states:
            require_consent(found.item.job, state)
        snapshot_counts.append(len(labels))
    writes = sum(map(_writes_to_relink, snapshot_counts))
    notes = what_remains(found) if host else ()
    return Report(PENDING if snapshot_counts else None, notes=notes, effort=Effort(writes))


def _writes_to_relink(snapshots: int) -> int:
    """Return how many writes Fedora needs for a binary with this many snapshots to remake."""
    if not snapshots:
        return 1  # the PUT of the link
    # Each snapshot takes a PUT, a DELETE and a POST. Fedora will not delete a binary's only
    # snapshot, so a placeholder is made before it and deleted afterwards.
    placeholder_writes = 2 if snapshots == 1 else 0
    return 3 * snapshots + placeholder_writes
