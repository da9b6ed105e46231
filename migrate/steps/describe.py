"""Describe: keep one resource's RDF in its object, or count it as having no copy."""

from functools import lru_cache

from filestore.errors import ConflictError, FilestoreError
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import flags
from filestore.reconcile.comparison import compare
from filestore.reconcile.holding import hold_for
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import is_takedown
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.ownership import keeper_of
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.observation import Observation, keeps_rdf_of, with_rdf
from filestore.reconcile.reconciler import Policy, reconcile
from filestore.reconcile.relinking.journal import has_journal
from filestore.reconcile.tenants import holds_objects, tenancy_of
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.job import Job
from migrate.locks import one_run_at_a_time
from migrate.results.outcomes import COPIED, PENDING, UNCHANGED, Report, step
from migrate.sources.contract import PlannedVersion
from migrate.steps.copy import refuse_if_withdrawn
from migrate.steps.reconcile import wait_until_clean


@step("describe")
def describe(job: Job, path: FedoraPath, has_binaries: bool, *, dry_run: bool) -> Report:
    """Bring one resource's RDF up to date in its object. No result, if it is kept with another."""
    if not path.key:
        return Report()
    linked = job.linked(path, locate(job.root, job.id_of(path)))
    if (head := linked.head()) and is_takedown(head):
        return Report(UNCHANGED)  # any new version would undo the takedown
    if dry_run:
        with linked.lock(shared=True):
            observation = _observe(linked, has_binaries=has_binaries)
            _refuse_setbacks(linked, observation)
        if not observation.rdf:
            return Report(None, 0, notes=[])
        edit, notes = observation.rdf.plan(linked.stored, completes_summary=True)
        return Report(PENDING if edit else UNCHANGED, int(bool(edit)), notes=notes)
    with one_run_at_a_time(job.root, linked.stored), linked.lock(shared=True):
        observation = _observe(linked, has_binaries=has_binaries)
        if observation.rdf:
            refuse_if_withdrawn(linked.stored)
            observation.rdf.refuse_anothers_id(linked.stored)
        elif not (linked.mark() and linked.halves.owns(path, linked.stored)):
            return Report()
        done = reconcile(linked, observation, Policy(is_run=True))
    if not done.version:
        return Report(UNCHANGED if observation.rdf else None, notes=done.notes)
    with step("prove"):
        records.prove_record(linked.stored)
    return Report(COPIED, 1, notes=done.notes)


def _observe(linked: LinkedObject, *, has_binaries: bool) -> Observation:
    """Read the RDF alone. An earlier step has dealt with the binaries."""
    if has_journal(linked.stored):
        message = f"{linked.owner} is half relinked. `run` finishes that."
        raise ConflictError(message, "half-relinked")
    has_files = has_binaries or bool(linked.files_by_binary(linked.head()))
    observation = Observation(
        exists=True, binaries={}, mark=linked.mark(), has_all_binaries=not has_files
    )
    return with_rdf(linked, observation, has_binaries=has_binaries)


def _refuse_setbacks(linked: LinkedObject, observation: Observation) -> None:
    is_own = linked.halves.owns(linked.owner, linked.stored)
    if is_own and (setbacks := compare(linked, observation).blocking):
        raise hold_for(linked, setbacks).error


@step("verify")
def verify_description(job: Job, path: FedoraPath, has_binaries: bool) -> Report:
    """Raise if the bags keep RDF, and lack what Fedora has of this resource now."""
    report = count_unkept(job, path, has_binaries)
    linked = job.linked(path, locate(job.root, job.id_of(path))) if path.key else None
    head = linked.head() if linked else None
    if not linked or not keeps_rdf_of(linked) or (head and is_takedown(head)):
        return report
    for is_last_look in (False, True):
        wait_until_clean(linked)
        with linked.lock(shared=True):
            observation = _observe(linked, has_binaries=has_binaries)
            _refuse_setbacks(linked, observation)
            if not (observation.rdf and observation.rdf.plan(linked.stored)[0]):
                return report
        if not is_last_look and not linked.mark():
            break  # else it was written through the gateway just now
    lack = "an older" if records.version_with_record(linked.stored) else "no"
    raise FilestoreError(
        f"The store has {lack} description of {path}. Run `filestore-migrate run --with-metadata`.",
        "stale-description",
    )


@step("prove")
def prove_description(root: Root, stored: StoredObject, versions: list[PlannedVersion]) -> None:
    """Read back any RDF that these versions brought, and record that the store keeps RDF."""
    if any(records.RECORD in version.edit.tag_files for version in versions):
        flags.keep_metadata(root)
        records.prove_record(stored)


@step("describe")
def count_unkept(job: Job, path: FedoraPath, has_binaries: bool) -> Report:
    """Report whether the store has no copy of this resource's RDF.

    Fedora is only asked where some run has kept metadata.
    """
    if (
        (holds_objects(job.fedora.base, path) and not has_binaries)
        or not path.key
        or _is_in_record_of(job.root, path, path)
    ):
        return Report(unkept=0)
    if has_binaries or not flags.keeps_metadata(job.root):
        return Report(unkept=1)
    repository = LiveRepository(job.fedora)
    resource = repository.read(path)
    is_kept = not resource or _is_in_record_of(job.root, keeper_of(repository, resource).path, path)
    return Report(unkept=0 if is_kept else 1)


def _is_in_record_of(root: Root, keeper: FedoraPath, path: FedoraPath) -> bool:
    stored = locate(root, tenancy_of(root.path).id_of(keeper))
    version = records.version_with_record(stored)
    digest = version.tag_files[records.RECORD] if version else None
    return bool(digest) and path.key in _keys(stored.directory, stored.address, digest)


@lru_cache(16)
def _keys(directory: str, address: str, digest: str) -> frozenset[str]:
    """Return the keys of the resources in an object's RDF. `digest` only keys the cache.

    Each of a long work's proxies asks after the same record.
    """
    record = records.newest_record(StoredObject(directory, address))
    return frozenset(resource.path.key for resource in record.resources) if record else frozenset()
