"""Replication, and its reverse."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from filestore.address import address_of
from filestore.errors import FilestoreError, NotFoundError, storage_error
from filestore.fixity import findings
from filestore.fixity.audit import audit_object, survey
from filestore.fixity.findings import Known, Report
from filestore.inventory.index import STORE, Index
from filestore.parallel import Workers
from filestore.replicas.contract import Copy, Place
from filestore.replicas.transfer import transfer
from filestore.store import notes
from filestore.store.objects import TOMBSTONE

_REINSTATED = "reinstatement"


@dataclass
class Transferred:
    """`report` describes the source; `arrived` is the newest version that the target now has."""

    report: Report
    versions: int = 0
    sent: int = 0
    arrived: int = 0


def replicate(
    store: Place, replica: Place, index: Index, workers: Workers, purge: bool = False
) -> Iterator[Transferred]:
    """Bring a replica up to date. It loses nothing, unless `purge` passes purges on."""
    store_id = store.identify()
    if index.holds(replica.name):
        _refuse_if_vanished(replica)
    replica.prepare(store_id)
    for result in workers.map(partial(replicate_object, store, replica, purge), store.addresses()):
        report = result.report
        index.saw(STORE, report)
        if report.purged or result.arrived:
            seal = report.seal if result.arrived == report.newest and not report.findings else None
            held = Report(
                report.address, report.id, result.arrived, seal, report.size, report.purged
            )
            index.saw(replica.name, held)
        yield result


def _refuse_if_vanished(replica: Place) -> None:
    try:
        replica.identify()
    except FilestoreError as error:
        if error.code == "no-store":
            error.args = (f"{error} It was one before; to start it afresh, pass --new.",)
        raise


def replicate_object(store: Place, replica: Place, purge: bool, address: str) -> Transferred:
    source, target = store.copy(address), replica.copy(address)
    result = Transferred(Report.on(address))
    report = result.report
    try:
        if source.is_purged():
            report.purged = True
            if purge:
                target.destroy(source.read_note(TOMBSTONE))
            elif not target.is_purged():
                # The bytes stay, but a restore must know not to bring them back.
                target.write_note(TOMBSTONE, source.read_note(TOMBSTONE))
        elif target.is_purged() and not _was_reinstated(source, target):
            report.add(findings.DIVERGED, None, None, f"is purged in {replica.name}, but not here")
        else:
            if target.is_purged():
                target.write_note(TOMBSTONE, None)
            theirs = max(target.numbers(), default=0)
            _move(source, target, result)
            if theirs > report.newest > 0:
                message = f"is in {replica.name} only; run `filestore audit --repair`"
                report.add(findings.MISSING_NEWEST_VERSION, theirs, None, message)
                report.newest = theirs
    except (OSError, FilestoreError) as error:
        _note_failure(report, error)
    return result


def _move(source: Copy, target: Copy, result: Transferred) -> None:
    before = len(target.numbers())
    result.sent = transfer(source, target, result.report)
    after = target.numbers()
    result.versions, result.arrived = len(after) - before, max(after, default=0)
    if result.versions:
        result.report.size = survey(source).size


def _note_failure(report: Report, error: Exception) -> None:
    """A failure costs one object, unless every other would meet it too."""
    if isinstance(error, OSError):
        error = storage_error(error, "copy it")
    if isinstance(error, FilestoreError) and error.code in (
        "disk-full",
        "no-store",
        "configuration",
    ):
        raise error
    report.add(findings.NOT_SENT, None, None, str(error))


def _was_reinstated(source: Copy, target: Copy) -> bool:
    purged = json.loads(target.read_note(TOMBSTONE)).get("time")
    events = (name for name in source.note_names() if _REINSTATED in name)
    return any(json.loads(source.read_note(name)).get("purged") == purged for name in events)


def restore(
    replica: Place, store: Place, ids: Sequence[str], workers: Workers, purged: bool = False
) -> Iterator[Transferred]:
    """Bring back the named objects, or all. Nothing good in the store is overwritten."""
    store_id = replica.identify()
    addresses: Iterable[str] = [address_of(object_id) for object_id in ids] or replica.addresses()
    for object_id in ids:
        if not replica.copy(address_of(object_id)).numbers():
            raise NotFoundError(f"{replica.name} holds no version of {object_id}. Check the id.")
    store.prepare(store_id)
    return workers.map(partial(restore_object, replica, store, purged), addresses)


def restore_object(replica: Place, store: Place, purged: bool, address: str) -> Transferred:
    source, target = replica.copy(address), store.copy(address)
    result = Transferred(Report.on(address))
    try:
        tombstone = next(
            (each.read_note(TOMBSTONE) for each in (target, source) if each.is_purged()), None
        )
        if tombstone and not (purged and source.numbers()):
            result.report.purged = target.is_purged() or not target.numbers()
            if result.report.purged and not target.is_purged():
                target.write_note(TOMBSTONE, tombstone)
        elif tombstone:
            target.write_note(*notes.event(_REINSTATED, purged=json.loads(tombstone).get("time")))
            target.write_note(TOMBSTONE, None)
            try:
                _move(source, target, result)
            finally:
                if not target.numbers():
                    target.write_note(TOMBSTONE, tombstone)
        elif before := len(target.numbers()):
            result.report = audit_object(store, [replica], [replica], Known(address))
            result.versions = len(target.numbers()) - before
        else:
            _move(source, target, result)
    except (OSError, FilestoreError) as error:
        _note_failure(result.report, error)
    return result
