"""The steps before and after the bags are written into a Fedora that is not empty.

The writing itself is the rebuild's.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace

from filestore.bag.record import Version
from filestore.errors import NotFoundError
from filestore.reconcile.linked_object import LinkedObject
from filestore.reconcile.links import GATEWAY
from filestore.reconcile.observation import observe
from filestore.reconcile.relinking.survey import find_owner
from filestore.store import holds
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.staging import staging_in
from migrate.job import Job, LiveObject
from migrate.rebuild.closing import public_grants, without_public_grants
from migrate.rebuild.replay_plan import ReplayPlan
from migrate.rebuild.triples import set_triples
from migrate.recover.diagnosis import is_stored
from migrate.results.outcomes import Report
from migrate.steps.copy import inbox_for
from migrate.steps.prove import files_added_since, prove
from migrate.steps.survey import survey


def prepare(job: Job, linked: LinkedObject, plan: ReplayPlan) -> Iterator[Report]:
    """Save what only Fedora has, and then clear away what it should no longer have."""
    yield _copy_fedoras_own_bytes(job, linked, plan)
    if plan.why_closed:
        close(linked)
    fedora, files = linked.fedora, linked.files_by_binary(linked.head())
    for path in (linked.owner.root / key for key in plan.to_delete):
        if path.service[:1] == ("fcr:versions",):
            continue  # Fedora 4 may keep it until there is a newer one
        fedora.delete(path)
        if path in files:
            fedora.delete(path / "fcr:tombstone")
    hold = holds.read(linked.root, linked.stored.address)
    assert hold
    prepared = asdict(replace(plan, is_prepared=True))
    holds.place(linked.root, linked.stored.address, replace(hold, replay=prepared))


def delete_snapshots(linked: LinkedObject, plan: ReplayPlan) -> None:
    """Delete again the snapshots that the application had deleted."""
    for path in (linked.owner.root / key for key in plan.to_delete):
        if path.service[:1] == ("fcr:versions",) and linked.fedora.has(path):
            linked.fedora.delete_snapshot(path)


def close(linked: LinkedObject) -> None:
    """Take every public grant off what Fedora has of an object."""
    rdf = observe(linked).rdf
    if not rdf:
        return
    for resource in filter(public_grants, rdf.resources):
        if remainder := without_public_grants(resource):
            set_triples(linked.fedora, remainder, replaces=True)
        else:
            linked.fedora.delete(resource.path)


def _copy_fedoras_own_bytes(job: Job, linked: LinkedObject, plan: ReplayPlan) -> Report:
    """Store each state whose bytes are in no version, before Fedora is overwritten."""
    stored = linked.stored
    planned = stored.bag(plan.version).version if plan.version else None
    try:
        owner = find_owner(linked.fedora, linked.owner, linked.files_by_binary(planned))
    except NotFoundError:
        return Report()
    surveyed = survey(LiveObject(job, linked.id, owner, stored), is_strict=False)
    binaries = [
        replace(binary, lacking=[state for state in binary.lacking if not is_stored(linked, state)])
        for binary in surveyed.binaries
    ]
    surveyed = replace(surveyed, binaries=[binary for binary in binaries if binary.lacking])
    report = Report()
    if surveyed.binaries:
        with inbox_for(linked.root, stored, linked.id) as inbox:
            inbox.receive(surveyed.versions)
            report = inbox.commit(surveyed.versions, surveyed.newest)
        prove(linked.root, stored, files_added_since(stored, surveyed.newest))
    if planned and stored.newest_number() > planned.number:
        _make_current_again(linked, planned, plan)
    return report._replace(result=None)


def _make_current_again(linked: LinkedObject, planned: Version, plan: ReplayPlan) -> None:
    """Undo the side effect of a copy: the older bytes that it saved must not become current."""
    head = linked.head()
    assert head
    now = linked.files_by_binary(head)
    put = [
        replace(file, path="")
        for path, file in linked.files_by_binary(planned).items()
        if path.key not in plan.uploaded_to_fedora
        and path in now
        and now[path].sha256 != file.sha256
    ]
    doomed = [file for path, file in now.items() if path.key in plan.to_delete]
    edit = Edit(put, message="Made current again after a recovery", source=GATEWAY)
    if planned.withdrawn and linked.owner.key in plan.to_delete:
        edit = replace(edit, put=[], withdraw=True, delete_earlier=True)
    elif doomed:
        edit.delete = lambda file: file in doomed
    if edit.put or edit.withdraw or edit.delete:
        with staging_in(linked.root) as staging:
            commit(staging, linked.stored, linked.id, [edit], head.number)
