"""Copy several small, new objects of an offline source, with two syncs for all of them.

Only the usual case is done here. An object that is stored already, is locked, or meets an error
before it is published is left for the procedure that takes one object, which also says why.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from filestore.errors import FilestoreError, storage_error
from filestore.fs import disk
from filestore.reconcile.links import fedora_lock
from filestore.store.commit import publish_objects
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in
from migrate.locks import run_lock
from migrate.results.outcomes import Outcome, StepError, recording_failure
from migrate.sources.contract import PlannedVersion, SourceObject
from migrate.steps.copy import Inbox
from migrate.steps.describe import prove_description
from migrate.steps.prove import files_added_since, prove


class _StagedObject(NamedTuple):
    """A whole object in staging, with the outcome that it will have once it is published."""

    stored: StoredObject
    directory: str
    versions: list[PlannedVersion]
    outcome: Outcome


def copy_together(root: Root, items: Sequence[SourceObject]) -> dict[int, Outcome]:
    """Copy and prove the objects that are new, and return their outcomes by position in `items`."""
    with ExitStack() as claims:
        try:
            staging = claims.enter_context(staging_in(root))
        except FilestoreError:
            return {}
        staged = {}
        for position, item in enumerate(items):
            with suppress(Exception):  # it recurs, and is reported, when the object is taken alone
                if new_object := _stage(staging, item, claims):
                    staged[position] = new_object
        if not staged:
            return {}
        try:
            unpublished = _publish(staging, {new.directory: new.stored for new in staged.values()})
        except OSError as error:
            # The kernel does not say whose write was lost.
            return {position: _failed(new.outcome.id, error) for position, new in staged.items()}
        return {
            position: _proved(root, new)
            for position, new in staged.items()
            if new.directory not in unpublished
        }


def _stage(staging: Staging, item: SourceObject, claims: ExitStack) -> _StagedObject | None:
    """Lock a new object until `claims` ends, and build it in staging. None if it is not new."""
    root = staging.root
    stored = locate(root, item.id)
    if disk.exists(stored.directory):
        return None
    # To wait for one object while holding others could deadlock with another run.
    for name in (run_lock(stored), fedora_lock(stored)):
        if not claims.enter_context(root.lock(name, wait=False)):
            return None
    versions, survey_report = item.survey(stored)
    if not versions:
        return None
    inbox = Inbox(stored, item.id, lambda: staging)
    inbox.receive(versions)
    directory, copy_report = inbox.stage_new_object(versions)
    outcome = Outcome(item.id)
    outcome.add(survey_report)
    outcome.add(copy_report)
    return _StagedObject(stored, directory, versions, outcome)


def _publish(staging: Staging, staged: dict[str, StoredObject]) -> list[str]:
    """Publish staged objects, and return the directories of those that are left.

    Raises OSError only if a sync failed.
    """
    try:
        return publish_objects(staging, staged)
    except OSError:
        # If the fault lay in one object's place, those that arrived before it only lack a sync.
        unpublished = list(filter(disk.exists, staged))
        staging.sync(
            path
            for directory in staged.keys() - unpublished
            for path in disk.rename_sync_paths(directory, staged[directory].directory)
        )
        return unpublished


def _failed(object_id: str, error: OSError) -> Outcome:
    return Outcome(object_id).fail(StepError("copy", storage_error(error, f"write {object_id}")))


def _proved(root: Root, new: _StagedObject) -> Outcome:
    """Read a published object back from the disk, and return its outcome."""
    with recording_failure(new.outcome):
        prove(root, new.stored, files_added_since(new.stored, 0))
        prove_description(root, new.stored, new.versions)
    return new.outcome
