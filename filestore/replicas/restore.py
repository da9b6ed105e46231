"""Bringing objects, or a whole store, back from a replica."""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from filestore.address import address_of
from filestore.errors import NotFoundError
from filestore.fixity.audit import audit_object
from filestore.fixity.findings import Known, Report
from filestore.parallel import Workers
from filestore.replicas import roster
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.purge import REINSTATEMENT, tombstone_of
from filestore.replicas.transfer import Transferred, copy_records, costing_one_object, move
from filestore.store import sidecars
from filestore.store.objects import TOMBSTONE


def restore(
    replica: Place,
    store: DirectoryPlace,
    ids: Sequence[str],
    workers: Workers,
    purged: bool = False,
) -> Iterator[Transferred]:
    """Bring back the named objects, or all. Nothing good in the store is overwritten.

    The store exists when this returns, and objects arrive as the results are drawn.
    """
    store_id = replica.identify()
    addresses: Iterable[str] = [address_of(object_id) for object_id in ids] or replica.addresses()
    for object_id in ids:
        if not replica.copy(address_of(object_id)).numbers():
            raise NotFoundError(f"{replica.name} holds no version of {object_id}. Check the id.")
    store.prepare(store_id)
    roster.enter(store.root, replica.name)

    def results() -> Iterator[Transferred]:
        yield from workers.map(partial(restore_object, replica, store, purged), addresses)
        if not ids:
            copy_records(replica, store)

    return results()


def restore_object(replica: Place, store: Place, purged: bool, address: str) -> Transferred:
    source, target = replica.copy(address), store.copy(address)
    result = Transferred(Report.on(address))
    with costing_one_object(result.report):
        before = len(target.numbers())
        tombstone = next(
            (tombstone_of(each) for each in (target, source) if each.is_purged()), None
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
                move(source, target, result)
            if before or (store.marked(address) and not result.report.findings):
                result.report = audit_object(store, [replica], [replica], Known(address))
                result.versions, result.was_checked = len(target.numbers()) - before, True
        finally:
            if tombstone and not target.numbers():
                target.write_note(TOMBSTONE, tombstone)
    return result
