"""Asking whether either half has gone back in time, for `health` and `doctor`. Nothing is changed.

Whatever a restore has lost includes the last writes before it. So a look at the objects that
changed last is enough to tell that Fedora is older, and a replica's bookmark that the store is.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from filestore.errors import FilestoreError
from filestore.fedora.connect import connect
from filestore.inputs.config import Settings
from filestore.inventory.retirement import is_fedora_retired
from filestore.reconcile import flags, marks
from filestore.reconcile.comparison import FEDORA_BEHIND, MISSING_IN_FEDORA, compare
from filestore.reconcile.holding import REPLICA_AHEAD, hold_for
from filestore.reconcile.linked_object import Halves
from filestore.reconcile.observation import observe
from filestore.reconcile.tenants import tenancy_of
from filestore.replicas import registry
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.replicas.leads import leads_of
from filestore.replicas.replicate import may_be_ahead
from filestore.store import change_log, holds, witness
from filestore.store.holds import RECOVER_HINT
from filestore.store.lookup import at
from filestore.store.root import Root

_RECENT_OBJECTS = 20
_FEDORA_SECONDS = 10
# A gateway reconciles an object within five seconds of a write.
_RECONCILE_SECONDS = 6


@dataclass(frozen=True)
class Problem:
    """One reason not to say that the halves agree. `message` ends in the next step."""

    code: str
    message: str
    #: The object, if it concerns only one.
    id: str | None = None


def check_halves(settings: Settings, root: Root) -> Iterator[Problem]:
    """Yield each sign that the store or Fedora is older than the other, or cannot be asked."""
    named: set[str | None] = set()
    for problem in _problems(settings, root):
        if problem.id is None or problem.id not in named:
            named.add(problem.id)
            yield problem


def _problems(settings: Settings, root: Root) -> Iterator[Problem]:
    uses_fedora = not is_fedora_retired(root)
    for address, hold in holds.all_holds(root):
        if not at(root, address).is_purged():
            yield Problem(hold.code, f"{hold.reason} {RECOVER_HINT}", hold.id)
    is_in_doubt = witness.may_have_gone_back(root)
    yield from _replicas_ahead(settings, root, is_in_doubt=is_in_doubt)
    if uses_fedora:
        yield from wait_for_marks(root)
    if uses_fedora and settings.fedora_url:
        yield from _recent_objects(settings, root)
        if is_in_doubt:
            yield Problem(
                "store-restored",
                "The store was restored or copied, and has not been compared with Fedora since."
                f" {RECOVER_HINT}",
            )


def _replicas_ahead(settings: Settings, root: Root, *, is_in_doubt: bool) -> Iterator[Problem]:
    store = DirectoryPlace(root)
    for name in dict.fromkeys([*settings.replicas, *registry.names(root)]):
        try:
            replica = replica_at(name, root)
            if replica.identify(root.identify()) != root.identify():
                continue
            if not (is_in_doubt or may_be_ahead(replica, root)):
                continue
            for lead in leads_of(replica, store):
                yield Problem(REPLICA_AHEAD, f"{lead} {RECOVER_HINT}", lead.id)
        except (FilestoreError, OSError):
            continue  # a replica that cannot be read is reported as such by the caller


def wait_for_marks(root: Root) -> Iterator[Problem]:
    """Yield each object that is dirty, and stays so for longer than a gateway would take."""
    started = time.time()
    for address, mark in marks.dirty(root):
        while _is_behind(mark, started) and mark.age < _RECONCILE_SECONDS:
            if time.time() > started + _RECONCILE_SECONDS:
                break
            time.sleep(0.1)
            mark = marks.read(root, address)
        if mark.owner and _is_behind(mark, started):
            message = (
                f"{mark.owner} was written in Fedora, and its bag has not caught up. Start"
                " `filestore gateway` and see its log, or run `filestore-migrate run`."
            )
            yield Problem("not-reconciled", message, tenancy_of(root.path).id_of(mark.owner))


def _is_behind(mark: marks.Mark, since: float) -> bool:
    return mark.has_changes and not mark.open_transactions and mark.writes[0].time <= since


def _recent_objects(settings: Settings, root: Root) -> Iterator[Problem]:
    addresses = change_log.latest(root, _RECENT_OBJECTS)
    if not addresses:
        return
    try:
        halves = Halves(connect(settings, _FEDORA_SECONDS, root), root, settings.host)
        if flags.is_rebuilding(root, halves.fedora):
            yield Problem(
                FEDORA_BEHIND, "A rebuild has not finished. Run `filestore-migrate rebuild`."
            )
            return
        for address in addresses:
            yield from _compare_one(halves, address)
    except FilestoreError as error:
        yield Problem(error.code, f"Whether Fedora is older than the store is unknown. {error}")


def _compare_one(halves: Halves, address: str) -> Iterator[Problem]:
    try:
        linked = halves.of(at(halves.root, address))
        if not linked:
            return
        with linked.lock(shared=True):
            setbacks = compare(linked, observe(linked)).setbacks
    except FilestoreError as error:
        if error.code in ("damaged", "store-damaged", "not-found", "gone"):
            return  # damage is the audit's to report, and the rest is a write under way
        raise
    # What merely has no tombstone may have been deleted past the gateway; `verify` names that.
    grave = [
        setback
        for setback in setbacks
        if setback.blocks or setback.code != MISSING_IN_FEDORA or setback.is_deposit
    ]
    if grave:
        hold = hold_for(linked, grave)
        yield Problem(hold.code, f"{hold.reason} {RECOVER_HINT}", linked.id)
