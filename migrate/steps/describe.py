"""Describe: keep one resource's RDF in its object, or count it as having no copy."""

import os
from functools import lru_cache

from filestore.errors import ConflictError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.linking.journal import has_journal
from filestore.linking.links import fedora_lock
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.job import Job
from migrate.locks import one_run_at_a_time
from migrate.metadata import records
from migrate.metadata.belonging import keeper_of
from migrate.metadata.repository import LiveRepository
from migrate.metadata.versions import Gathered, gathered_at
from migrate.outcomes import PENDING, UNCHANGED, Report, step
from migrate.sources.contract import PlannedVersion
from migrate.steps.copy import inbox_for


@step("describe")
def describe(job: Job, path: FedoraPath, has_binaries: bool, dry_run: bool) -> Report:
    """No result, if the resource is kept with another."""
    if not path.key:
        return Report()
    object_id = layout.id_of(path)
    stored = locate(job.root, object_id)
    if dry_run:
        with job.root.keep_writers_out(fedora_lock(stored)):
            gathered = _gather(job, stored, path, has_binaries)
        versions, notes = gathered.plan(stored) if gathered else ([], [])
        result = PENDING if versions else UNCHANGED if gathered else None
        return Report(result, len(versions), notes=notes)
    with one_run_at_a_time(job.root, stored), job.root.lock(fedora_lock(stored), shared=True):
        if not (gathered := _gather(job, stored, path, has_binaries)):
            return Report()
        _note_metadata_is_kept(job.root)
        newest = stored.newest_number()
        versions, notes = gathered.plan(stored)
        if not versions:
            return Report(UNCHANGED, notes=notes)
        with inbox_for(job.root, stored, object_id) as inbox:
            inbox.receive(versions)
            report = inbox.commit(versions, newest)
    prove_description(job.root, stored, versions)
    return report._replace(notes=notes)


def _gather(
    job: Job, stored: StoredObject, path: FedoraPath, has_binaries: bool
) -> Gathered | None:
    if has_journal(stored):
        raise ConflictError(f"{path} is half relinked. `run` finishes that.", "half-relinked")
    return gathered_at(LiveRepository(job.fedora), path, has_binaries)


@step("prove")
def prove_description(root: Root, stored: StoredObject, versions: list[PlannedVersion]) -> None:
    if any(records.RECORD in each.edit.tag_files for each in versions):
        _note_metadata_is_kept(root)
        records.prove_record(stored)


def _note_metadata_is_kept(root: Root) -> None:
    root.create_shared_file(f"{root.private}/with-metadata")


@step("describe")
def count_unkept(job: Job, path: FedoraPath, has_binaries: bool) -> Report:
    """Fedora is only asked where some run has kept metadata."""
    if path == job.fedora.base or not path.key or _is_in_record_of(job.root, path, path):
        return Report(unkept=0)
    if has_binaries or not os.path.exists(f"{job.root.private}/with-metadata"):
        return Report(unkept=1)
    repository = LiveRepository(job.fedora)
    resource = repository.read(path)
    is_kept = not resource or _is_in_record_of(job.root, keeper_of(repository, resource).path, path)
    return Report(unkept=0 if is_kept else 1)


def _is_in_record_of(root: Root, keeper: FedoraPath, path: FedoraPath) -> bool:
    stored = locate(root, layout.id_of(keeper))
    version = records.version_with_record(stored)
    digest = version.tag_files[records.RECORD] if version else None
    return bool(digest) and path.key in _keys(stored.directory, stored.address, digest)


@lru_cache(16)
def _keys(directory: str, address: str, digest: str) -> frozenset[str]:
    """Each of a long work's proxies asks after the same record."""
    record = records.newest_record(StoredObject(directory, address))
    return frozenset(each.path.key for each in record.resources) if record else frozenset()
