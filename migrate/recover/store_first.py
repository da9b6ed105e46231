"""The store's side of a recovery: its replicas first, and at the end what no copy has."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from filestore import times
from filestore.errors import FilestoreError
from filestore.index.database import FORGOTTEN, STORE, Index
from filestore.index.findings import Report
from filestore.inputs.config import Settings
from filestore.reconcile.comparison import STORE_BEHIND
from filestore.reconcile.links import fedora_lock
from filestore.replicas import registry
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.store import damage_marks, holds
from filestore.store.address import address_of
from filestore.store.holds import Hold
from filestore.store.lookup import at
from filestore.store.root import Root
from migrate.recover import histories
from migrate.recover.accepting import accept_lost_versions, loss_error
from migrate.results.outcomes import PENDING, RECOVERED, Outcome, recording_failure


def find_replicas(settings: Settings, root: Root) -> tuple[list[Place], list[str]]:
    """Return the replicas that can be read, and why each other one cannot."""
    store_id = root.expected_id if root.is_blank() else root.identify()
    replicas, problems = {}, []
    for name in (*settings.replicas, *registry.names(root)):
        try:
            replica = replica_at(name, root)
            store_id = store_id or replica.identify()
            require_replica_of(replica, store_id)
            replicas[replica.name] = replica
        except FilestoreError as error:
            problems.append(f"The replica {name} cannot be read, and may have more. {error}")
    return list(replicas.values()), list(dict.fromkeys(problems))


def finish_joining(replicas: Sequence[Place], root: Root, index: Index) -> Iterator[Outcome]:
    """Finish joining the histories that a killed recovery had begun to join."""
    waiting = set(histories.unfinished(root))
    for address, hold in holds.all_holds(root):
        if hold.lost_version == histories.EVERY_NUMBER and address not in waiting:
            holds.release(root, address)
    for address in waiting:
        outcome = Outcome(Report.on(address).id, RECOVERED, step="recover")
        with recording_failure(outcome), root.lock(fedora_lock(at(root, address))):
            replica = histories.replica_with_the_other(replicas, root, address)
            outcome.notes.append(histories.join(replica, root, index, address))
        yield outcome


def hold_what_audits_miss(root: Root, index: Index, accepted: frozenset[str]) -> None:
    """Turn what audits know of lost versions into holds, for the objects whose loss is accepted.

    An audit's own record would refuse every new version, and go on reporting the loss.
    """
    for object_id in accepted:
        stored = at(root, address_of(object_id))
        mark, row = damage_marks.read(root.path, stored.address), index.row(STORE, stored.address)
        hold = holds.read(root, stored.address)
        known = max(mark.newest if mark else 0, row.newest if row else 0)
        if known > stored.newest_number() and not stored.is_purged():
            if not hold or hold.lost_version < known:
                owner = hold.owner if hold else ""
                holds.place(root, stored.address, _missing(object_id, known, owner))
            index.void(FORGOTTEN, STORE, stored.address)
            DirectoryPlace(root).mark(Report.on(stored.address))
    index.flush()


def _missing(object_id: str, number: int, owner: str = "") -> Hold:
    reason = f"{object_id} once had a version {number}, which the store lacks."
    return Hold(object_id, owner, STORE_BEHIND, reason, times.now(), number)


def settle_remaining_losses(
    root: Root, accepted: frozenset[str], author: str | None, *, dry_run: bool, has_fedora: bool
) -> Iterator[Outcome]:
    """Name, or accept, the lost versions that no link in Fedora has led to."""
    for address in damage_marks.addresses(root.path):
        mark = damage_marks.read(root.path, address)
        with suppress(FilestoreError):  # other damage is for `audit --repair`
            stored = at(root, address)
            if mark and not stored.is_purged() and mark.newest > stored.newest_number():
                if dry_run and mark.id in accepted:
                    yield Outcome(mark.id, PENDING, notes=[("lost", "its loss would be recorded")])
                else:
                    yield Outcome(mark.id).fail(loss_error(_missing(mark.id, mark.newest)))
    if dry_run:
        return
    for address, hold in holds.all_holds(root):
        if hold.lost_version == histories.EVERY_NUMBER or (hold.owner and has_fedora):
            continue
        stored, outcome = at(root, address), Outcome(hold.id, RECOVERED, step="recover")
        with recording_failure(outcome), root.lock(fedora_lock(stored)):
            if hold.lost_version > stored.newest_number() and not stored.is_purged():
                if hold.id not in accepted:
                    raise loss_error(hold)
                detail = accept_lost_versions(root, stored, hold.id, hold.lost_version, author)
                outcome.notes.append(("lost", f"the loss is recorded: {detail}"))
            if hold.lost_version or not hold.owner:
                holds.release(root, address)
        if outcome.failure or outcome.notes:
            yield outcome
