"""Bringing a replica up to date: with every object, or with those that the change log names."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import islice

from filestore.bag.record import json_bytes
from filestore.errors import ArchivedError, FilestoreError, StorageError, storage_errors
from filestore.index import findings
from filestore.index.database import FORGOTTEN, STORE, Index, Row
from filestore.index.findings import Report
from filestore.parallel import Workers
from filestore.replicas import registry
from filestore.replicas.contract import Copy, Place
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.leads import leads_of
from filestore.replicas.purge import tombstone_of, was_reinstated
from filestore.replicas.spot_check import lost_among
from filestore.replicas.transfer import (
    Transferred,
    copy_new_objects,
    copy_object,
    copy_records,
    failure_as_finding,
)
from filestore.store import change_log, witness
from filestore.store.objects import TOMBSTONE
from filestore.store.root import Root

_BOOKMARK = ".filestore/bookmark.json"
# With more failures than this, the next run looks at every object.
_MOST_OWED = 10_000
_BATCH_SIZE = 10_000
# New objects share their syncs, in groups.
_FEWEST_TOGETHER, _TOGETHER = 4, 250


@dataclass
class Bookmark:
    """How far in the change log a replica is up to date.

    The replica keeps it, so that one that is swapped or rolled back is not taken to be current.
    """

    cursor: str | None = None
    #: The objects that failed, and are tried again though they do not change.
    owed: list[str] = field(default_factory=list)
    has_purges: bool = False


def replicate(
    store: DirectoryPlace,
    replica: Place,
    index: Index,
    workers: Workers,
    *,
    purge: bool = False,
    only_changed: bool = False,
) -> Iterator[Transferred]:
    """Bring a replica up to date. It loses nothing, unless `purge` passes purges on."""
    replication = Replication(store, replica, index, workers, purge=purge)
    replication.begin()
    yield from replication.changes() if only_changed else replication.everything()
    replication.finish()


class Replication:
    """The steps of `replicate` for one replica, which `replicate --follow` repeats."""

    def __init__(
        self, store: DirectoryPlace, replica: Place, index: Index, workers: Workers, *, purge: bool
    ) -> None:
        self._store, self.replica, self._index = store, replica, index
        self._workers, self._purge = workers, purge
        self._bookmark = Bookmark()

    @property
    def owed(self) -> list[str]:
        """The addresses of the objects that failed, and are to be retried."""
        return self._bookmark.owed

    def begin(self) -> None:
        """Check or create the replica, register it, and read its bookmark."""
        root, replica = self._store.root, self.replica
        store_id = root.identify()
        if replica.name in registry.known(root, self._index):
            _refuse_if_vanished(replica, store_id)
        replica.prepare(store_id)
        with suppress(StorageError):  # a store that we may only read is known by its index
            registry.enter(root, replica.name)
        self._bookmark = _read_bookmark(replica)
        # The new bookmark will hide this, so it must be noted now.
        if _has_lost_its_place(self._bookmark, root) and any(leads_of(replica, self._store)):
            with suppress(StorageError):
                witness.doubt(root)

    def everything(self) -> Iterator[Transferred]:
        """Compare every object, send what the replica lacks, and save the bookmark."""
        cursor = change_log.now(self._store.root)
        owed: dict[str, None] = {}
        yield from self._send(self._store.addresses(), owed)
        self._save_bookmark(Bookmark(cursor, list(owed), self._purge))

    def has_news(self) -> bool:
        """Whether the log names anything. It asks nothing of the replica."""
        if not self._bookmark.cursor:
            return False
        try:
            return bool(change_log.read(self._store.root, self._bookmark.cursor, 1).addresses)
        except change_log.LostPlaceError:
            return True

    def changes(self, *, retrying: bool = True) -> Iterator[Transferred]:
        """Send the objects that the change log names since the bookmark.

        Every object is compared if the log cannot tell what the replica lacks. With `retrying`,
        earlier failures are sent too, and a sample is checked for losses.
        """
        if retrying and lost_among(self.replica, self._index.sample(self.replica.name)):
            yield from self.everything()
            return
        has_more = True
        while has_more:
            bookmark = self._bookmark
            try:
                lacks_purges = self._purge and not bookmark.has_purges
                since = None if lacks_purges else bookmark.cursor
                named, cursor, has_more = change_log.read(self._store.root, since)
            except change_log.LostPlaceError:
                yield from self.everything()
                return
            owed = dict.fromkeys(bookmark.owed)
            if due := dict.fromkeys([*named, *owed] if retrying else named):
                yield from self._send(due, owed)
                self._save_bookmark(Bookmark(cursor, list(owed), self._purge))
            retrying = False

    def finish(self) -> None:
        """Send the fixity history, and clear away what a replication that was killed has left."""
        copy_records(self._store, self.replica)
        with registry.alone_with(self._store.root, self.replica.name) as is_alone:
            if is_alone:
                self.replica.tidy()

    def _send(self, addresses: Iterable[str], owed: dict[str, None]) -> Iterator[Transferred]:
        """Send these objects, and keep `owed` up to date with those that fail."""
        with registry.writing_to(self._store.root, self.replica.name):
            for result in self._send_and_record(iter(addresses)):
                owed.pop(result.report.address, None)
                if result.report.findings and len(owed) <= _MOST_OWED:
                    owed[result.report.address] = None
                yield result
        self._index.flush()

    def _send_and_record(self, addresses: Iterator[str]) -> Iterator[Transferred]:
        """Send these objects a batch at a time, and record each result in the index."""
        while batch := list(islice(addresses, _BATCH_SIZE)):
            # Asked first, so that what another run sends meanwhile does not seem to have been lost.
            rows = {address: self._index.row(self.replica.name, address) for address in batch}
            for result in self._send_batch(dict.fromkeys(batch), self._workers):
                self._record_result(result, rows[result.report.address])
                yield result

    def _send_batch(self, rest: dict[str, None], workers: Workers) -> Iterator[Transferred]:
        """Send new objects in groups where that is faster, and the rest one by one."""
        together = partial(copy_new_objects, self._store, self.replica)
        alone = partial(replicate_object, self._store, self.replica, purge=self._purge)
        new = self.replica.lacking([*rest])
        if len(new) >= _FEWEST_TOGETHER:
            groups = [new[start : start + _TOGETHER] for start in range(0, len(new), _TOGETHER)]
            count = min(workers.count, len(groups))
            for results in replace(workers, count=count, groups=False).map(together, groups):
                for result in results:
                    del rest[result.report.address]
                    yield result
        if rest:
            crew = replace(workers, count=min(workers.count, len(rest)))
            yield from filter(None, crew.map(alone, rest))

    def _record_result(self, result: Transferred, before: Row | None) -> None:
        """Record one result in the index, and notice whether the replica had lost versions."""
        report = result.report
        if before and result.found is not None and result.found < before.newest:
            result.was_lost = bool(result.versions or not before.findings)
            # Damage that was found in the versions that stayed is for an audit to clear.
            if result.was_lost and not (before.findings and result.found):
                self._index.void(FORGOTTEN, self.replica.name, report.address)
        self._index.saw(STORE, report)
        if report.purged or result.arrived:
            seal = report.seal if result.arrived == report.newest and not report.findings else None
            replica_report = Report(
                report.address, report.id, result.arrived, seal, report.size, report.purged
            )
            self._index.saw(self.replica.name, replica_report)

    def _save_bookmark(self, bookmark: Bookmark) -> None:
        """Save the bookmark in the replica, if it has changed."""
        self._store.identify()  # a volume that has gone looks like one with nothing to send
        if len(bookmark.owed) > _MOST_OWED:
            bookmark = Bookmark(None, bookmark.owed)
        if bookmark != self._bookmark:
            with storage_errors(f"write to {self.replica.name}"):
                self.replica.write_file(_BOOKMARK, json_bytes(asdict(bookmark)) + b"\n")
            self._bookmark = bookmark


def _read_bookmark(replica: Place) -> Bookmark:
    with (
        storage_errors(f"read {replica.name}"),
        suppress(FileNotFoundError, ArchivedError, ValueError, TypeError),
    ):
        return Bookmark(**json.loads(replica.read_file(_BOOKMARK)))
    return Bookmark()


def _has_lost_its_place(bookmark: Bookmark, root: Root) -> bool:
    """Whether the bookmark's cursor is not one of the store's present change log."""
    try:
        if bookmark.cursor:
            change_log.read(root, bookmark.cursor, 1)
    except change_log.LostPlaceError:
        return True
    return False


def may_be_ahead(replica: Place, root: Root) -> bool:
    """Whether a replica has followed the change log further than the store now has it."""
    return _has_lost_its_place(_read_bookmark(replica), root)


def _refuse_if_vanished(replica: Place, store_id: str) -> None:
    """Raise if a registered replica is gone, which may be a missing mount."""
    try:
        replica.identify(store_id)
    except FilestoreError as error:
        if error.code == "no-store":
            error.args = (f"{error} It was one before; to start it afresh, pass --new.",)
        raise


def replicate_object(
    store: DirectoryPlace, replica: Place, address: str, *, purge: bool
) -> Transferred | None:
    """Bring one object of a replica up to date, and return what was done.

    Returns None if there is no such object: the log also names those whose writers died early.
    """
    source, target = store.copy(address), replica.copy(address)
    result = Transferred(Report.on(address))
    report = result.report
    with failure_as_finding(report):
        if not source.exists() and not target.numbers():
            return None
        if source.is_purged():
            _pass_on_purge(source, target, purge=purge)
            report.purged, report.bytes_remain = True, bool(target.numbers())
        elif target.is_purged() and not was_reinstated(source, target):
            report.add(findings.DIVERGED, None, None, f"is purged in {replica.name}, but not here")
        else:
            if target.is_purged():
                target.write_note(TOMBSTONE, None)
            replica_newest = max(target.numbers(), default=0)
            copy_object(source, target, result)
            if replica_newest > report.newest > 0:
                message = f"is in {replica.name} only; run `filestore-migrate recover`"
                report.add(findings.MISSING_NEWEST_VERSION, replica_newest, None, message)
                report.newest = replica_newest
    return result


def _pass_on_purge(source: Copy, target: Copy, *, purge: bool) -> None:
    """Give the replica the tombstone. Only with `purge` are its bytes destroyed too."""
    tombstone = tombstone_of(source)
    if purge:
        target.destroy(tombstone)
    elif not target.is_purged():
        # The bytes stay, but a restore must know not to bring them back.
        target.write_note(TOMBSTONE, tombstone)
