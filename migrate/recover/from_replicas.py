"""Bringing the store forward from its replicas: versions, takedowns and purges."""

import json
from collections.abc import Iterator

from filestore import times
from filestore.errors import DamageError
from filestore.fixity import restore
from filestore.index.database import RESTORED, STORE, Index
from filestore.index.findings import Report
from filestore.inputs.config import Settings
from filestore.inventory import erasure
from filestore.parallel import Workers
from filestore.reconcile.links import fedora_lock
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.leads import Kind, Lead, lead_in, leads_of
from filestore.replicas.purge import tombstone_of
from filestore.replicas.transfer import Transferred, copy_notes, copy_records
from filestore.store import holds, witness
from filestore.store.lookup import at
from filestore.store.root import Root
from filestore.store.store import Store
from migrate.recover import histories
from migrate.results.outcomes import PENDING, RECOVERED, Outcome, recording_failure

_ONE_AT_A_TIME = Workers(1)


def restore_all(replica: Place, root: Root, index: Index, workers: Workers) -> Iterator[Outcome]:
    """Fill a store that is empty from one replica."""
    index.void(RESTORED, STORE)
    for result in restore.restore(replica, DirectoryPlace(root), index, (), workers):
        outcome = Outcome(result.report.id, RECOVERED, result.versions, result.sent)
        with recording_failure(outcome):
            _require_whole(result)
        yield outcome


def report_leads(replica: Place, root: Root) -> Iterator[Outcome]:
    """Name each object in which a replica is ahead."""
    for lead in leads_of(replica, DirectoryPlace(root)):
        yield Outcome(lead.id, PENDING, notes=[("replica-ahead", str(lead))])


def catch_up(replica: Place, root: Root, index: Index, settings: Settings) -> Iterator[Outcome]:
    """Give the store whatever one replica has and it lacks."""
    store = DirectoryPlace(root)
    for lead in leads_of(replica, store):
        if not witness.may_have_gone_back(root):
            witness.doubt(root)  # an interrupted recovery must not hide that it did
        outcome = Outcome(lead.id, RECOVERED, step="recover")
        with recording_failure(outcome), root.lock(fedora_lock(at(root, lead.address))):
            if lead.kind is Kind.PURGE:
                _purge_again(replica, store, lead, outcome)
                index.saw(STORE, Report(lead.address, outcome.id, purged=True))
                index.flush()
                erasure.erase_from_store(settings, root, [lead.address])
            elif lead.kind is Kind.HISTORY:
                outcome.notes.append(histories.join(replica, root, index, lead.address))
            else:
                outcome.id = replica.copy(lead.address).bag(lead.newest).version.id
                for result in restore.restore(replica, store, index, [outcome.id], _ONE_AT_A_TIME):
                    _require_whole(result)
                    outcome.versions, outcome.size = result.versions, result.sent
                copy_notes(replica.copy(lead.address), store.copy(lead.address))
                _require_caught_up(replica, store, lead)
                outcome.notes.append(("recovered", f"brought forward from {replica.name}"))
        yield outcome
    copy_records(replica, store)


def _require_whole(result: Transferred) -> None:
    """Raise DamageError if a restore left anything out."""
    if result.report.findings:
        raise DamageError(
            f"Not all of it could be restored: {result.report.findings[0].message}."
            " Run `filestore audit --repair`, which tries every replica, then recover again."
        )


def _require_caught_up(replica: Place, store: Place, lead: Lead) -> None:
    """Raise DamageError if the replica is still ahead in an object that was just restored."""
    if remaining := lead_in(replica.copy(lead.address), store.copy(lead.address)):
        raise DamageError(
            f"{remaining} Run `filestore audit --all-copies --repair`, then recover again.",
            "replica-ahead",
        )


def _purge_again(replica: Place, store: DirectoryPlace, lead: Lead, outcome: Outcome) -> None:
    """Repeat a purge that the restore has undone, unless that would destroy something newer."""
    tombstone = tombstone_of(replica.copy(lead.address))
    record, stored = json.loads(tombstone), at(store.root, lead.address)
    outcome.id = record["id"]
    head = stored.head()
    if head and times.latest([head.version.created]) > times.latest([record["time"]]):
        if not head.version.withdrawn:
            Store(store.root.path).withdraw(outcome.id, message=f"Purged on {record['time']}")
        raise DamageError(
            f"It was purged on {record['time']}, and has been written to since the restore. It is"
            " withdrawn. Take out what you need, then run `filestore purge` on it again.",
            "replica-ahead",
        )
    store.copy(lead.address).destroy(tombstone)
    store.mark(Report(lead.address, outcome.id, purged=True))
    holds.release(store.root, lead.address)
    outcome.notes.append(("recovered", f"purged again, as it was on {record['time']}"))
