"""Bringing objects, or a whole store, back from a replica."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from filestore.bag.record import Version
from filestore.errors import InputError, NotFoundError
from filestore.fixity.audit import audit_object
from filestore.fixity.check import check
from filestore.index import findings
from filestore.index.database import FORGOTTEN, RESTORED, STORE, Index
from filestore.index.findings import Known, Report
from filestore.parallel import Workers
from filestore.replicas import registry
from filestore.replicas.contract import READ_FAILURES, Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.purge import REINSTATEMENT, tombstone_of
from filestore.replicas.survey import belongs
from filestore.replicas.transfer import Transferred, copy_object, copy_records, failure_as_finding
from filestore.store import sidecars, witness
from filestore.store.address import address_of
from filestore.store.objects import TOMBSTONE


def prepare(replica: Place, store: DirectoryPlace, ids: Sequence[str], *, afresh: bool) -> bool:
    """Check that a restore is possible, and create the store if need be.

    Returns whether the store is new.
    """
    store_id, is_new = replica.identify(), store.root.is_blank()
    for object_id in ids:
        if not replica.copy(address_of(object_id)).numbers():
            raise NotFoundError(f"{replica.name} holds no version of {object_id}. Check the id.")
        if afresh and (store_copy := store.copy(address_of(object_id))).exists():
            raise InputError(
                f"{object_id} is still in the store. Move {store_copy.stored.directory} out of"
                " the store, keep it, and retry."
            )
    store.prepare(store_id)
    registry.enter(store.root, replica.name)
    if is_new:
        witness.doubt(store.root)  # the replica may have lacked the last writes
    return is_new


def restore(
    replica: Place,
    store: DirectoryPlace,
    index: Index,
    ids: Sequence[str],
    workers: Workers,
    *,
    purged: bool = False,
    afresh: bool = False,
) -> Iterator[Transferred]:
    """Bring back the named objects, or all. Nothing good in the store is overwritten.

    With `afresh`, the replica's history takes the place of whatever was seen here before.
    """
    named = [address_of(object_id) for object_id in ids]
    if afresh:
        for address in named:
            index.void(FORGOTTEN, STORE, address)
            store.mark(Report.on(address))
    index.flush()
    rows = ((address, index.row(STORE, address)) for address in named or replica.addresses())
    due = (row.known if row else Known(address) for address, row in rows)
    for result in workers.map(partial(restore_object, replica, store, purged=purged), due):
        if result.was_checked:
            index.checked(STORE, result.report)
        elif result.versions:
            index.void(RESTORED, STORE, result.report.address)
        if result.source_check:
            index.checked(replica.name, result.source_check)
        yield result
    if not ids:
        copy_records(replica, store)


def restore_object(replica: Place, store: Place, known: Known, *, purged: bool) -> Transferred:
    """Copy one object back from a replica, or repair it if the store has some of it.

    A purged object comes back only with `purged`.
    """
    address = known.address
    source, target = replica.copy(address), store.copy(address)
    result = Transferred(Report.on(address))
    with failure_as_finding(result.report):
        before = len(target.numbers())
        tombstone = next(
            (tombstone_of(copy) for copy in (target, source) if copy.is_purged()), None
        )
        if tombstone and not (purged and source.numbers()):
            result.report.purged = target.is_purged() or not before
            if result.report.purged and not target.is_purged():
                target.write_note(TOMBSTONE, tombstone)
            return result
        if tombstone:
            target.write_note(
                *sidecars.event(REINSTATEMENT, purged=json.loads(tombstone).get("time"))
            )
            target.write_note(TOMBSTONE, None)
        try:
            if not before:
                copy_object(source, target, result)
            if before or (store.marked(address) and not result.report.findings):
                result.report = _repair_from_replica(replica, store, known)
                result.versions, result.was_checked = len(target.numbers()) - before, True
        finally:
            if tombstone and not target.numbers():
                target.write_note(TOMBSTONE, tombstone)
    if result.report.findings:
        checked = check(replica.copy(address), Known(address))
        result.source_check = checked if checked.outcome == findings.DAMAGED else None
    return result


def _repair_from_replica(replica: Place, store: Place, known: Known) -> Report:
    """Check and repair the store's copy from the replica, and report if their histories differ.

    The check expects every version that the object's mark knows of, since it may clear that
    mark. It expects the replica's newer versions too: an index that was restored with the store
    knows nothing of them.
    """
    if max(replica.copy(known.address).numbers(), default=0) > known.newest:
        known = Known(known.address, known.newest)  # with no seal, the audit asks the replica
    marked = store.marked(known.address)
    if marked and marked.newest > known.newest:
        known = Known(known.address, marked.newest)
    rivals = _differing(replica, store, known.address)
    # An edited version keeps its date. One made apart is no damage, and is not repaired.
    if rivals and rivals[0].created != rivals[1].created:
        report = check(store.copy(known.address), known)
    else:
        report = audit_object(store, [replica], [replica], known)
        rivals = rivals and _differing(replica, store, known.address)
    if rivals:
        message = f"has another history in {replica.name}; run `filestore-migrate recover`"
        report.add(findings.DIVERGED, rivals[0].number, None, message)
        store.mark(report)
    return report


def _differing(replica: Place, store: Place, address: str) -> tuple[Version, Version] | None:
    """Return the store's and the replica's newest common version, if the two differ."""
    source, target = replica.copy(address), store.copy(address)
    for number in sorted({*source.numbers()} & {*target.numbers()}, reverse=True):
        with suppress(*READ_FAILURES):
            store_bag, replica_bag = target.bag(number), source.bag(number)
            if belongs(store_bag, address, number) and belongs(replica_bag, address, number):
                return (
                    None
                    if store_bag.seal == replica_bag.seal
                    else (store_bag.version, replica_bag.version)
                )
    return None
