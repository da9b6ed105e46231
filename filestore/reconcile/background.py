"""Reconciling dirty objects in the background of a gateway, a moment after their last write."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from filestore.errors import FilestoreError, NotFoundError
from filestore.fedora.server import Fedora
from filestore.reconcile import marks
from filestore.reconcile.comparison import compare
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.marks import Mark
from filestore.reconcile.metadata.ownership import is_pointed_at_kind
from filestore.reconcile.observation import Observation, observe
from filestore.reconcile.reconciler import reconcile
from filestore.reconcile.relinking.journal import has_journal
from filestore.store.root import Root
from filestore.text import printable

log = logging.getLogger("filestore")
#: An object is reconciled once it has had no write for this long, so that a burst is one version;
QUIET_SECONDS = 0.8
#: or at the latest this long after its first write, so that all is in the bags within five.
LONGEST_WAIT_SECONDS = 3.0
_POLL_SECONDS, _THREADS = 0.15, 3
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0
# A migration that is alive closes its own journal long before this.
_RELINK_SECONDS = 60
_DRAIN_SECONDS = 2.0
_MOST_LENT = 1000


class BackgroundReconciler:
    """A thread that reconciles dirty objects. Any number of processes may each run one."""

    def __init__(self, root: Root, host: str, connect: Callable[[], Fedora]) -> None:
        """`connect` gives the client for Fedora, or raises while that is down."""
        self._root, self._host, self._connect = root, host, connect
        # With no FEDORA_USER, each dirty object is read with its last writer's credentials.
        self._lent: dict[str, Halves] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="reconciler", daemon=True)
        self._free_threads = threading.Semaphore(_THREADS)
        self._in_hand: set[str] = set()
        # For each object that has failed: when to try again, and the pause that led there.
        self._retries: dict[str, tuple[float, float]] = {}
        self._last_complaint = ""

    def start(self) -> None:
        """Start the thread. Call this after any fork."""
        self._thread.start()

    def stop(self) -> None:
        """Reconcile what is dirty, for a moment, and stop. What remains keeps its mark."""
        self._stopping.set()
        self._thread.join(_DRAIN_SECONDS)

    def borrow_credentials(self, linked: LinkedObject) -> None:
        """Keep the writer's credentials for reconciling this object, if we have none of our own."""
        if linked.halves.is_borrowed:
            if len(self._lent) > _MOST_LENT:
                self._lent.clear()
            self._lent[linked.stored.address] = linked.halves

    def _run(self) -> None:
        with ThreadPoolExecutor(_THREADS, "reconciler") as threads:
            is_last_round = False
            while not is_last_round:
                is_last_round = self._stopping.wait(_POLL_SECONDS)
                started = time.monotonic()
                try:
                    handed_out = self._hand_out(threads)
                except (FilestoreError, OSError) as error:
                    self._complain(f"Dirty objects cannot be reconciled now. {error}")
                    self._stopping.wait(1)
                except RuntimeError:
                    return  # the interpreter is exiting, and starts no more threads
                else:
                    # With many objects that wait for a recovery, looking must not take a core.
                    self._stopping.wait(0 if handed_out else 10 * (time.monotonic() - started))

    def _hand_out(self, threads: ThreadPoolExecutor) -> int:
        """Give each dirty object that is due to a thread, and return how many there were."""
        count, still_dirty = 0, set()
        for address, mark in marks.dirty(self._root):
            if address in self._retries:
                still_dirty.add(address)
            if address not in self._in_hand and self._is_due(address, mark):
                halves = self._lent.get(address) or Halves(self._connect(), self._root, self._host)
                self._free_threads.acquire()
                self._in_hand.add(address)
                threads.submit(self._work_on, halves, address, mark)
                count += 1
        for address in set(self._retries) - still_dirty - set(self._in_hand):
            self._retries.pop(address, None)
        return count

    def _is_due(self, address: str, mark: Mark) -> bool:
        if mark.open_transactions or time.monotonic() < self._retries.get(address, (0, 0))[0]:
            return False
        if not mark.has_changes:
            return mark.age > _RELINK_SECONDS
        # Its absolute value, since the clock may have been set back.
        is_quiet = abs(time.time() - mark.writes[-1].time) > QUIET_SECONDS
        return is_quiet or mark.age > LONGEST_WAIT_SECONDS or self._stopping.is_set()

    def _work_on(self, halves: Halves, address: str, mark: Mark) -> None:
        try:
            self._root.open_for_writing()
            with self._root.lock(f"reconciling/{address}", wait=False) as is_locked:
                if is_locked and mark.owner:
                    linked = halves.at(mark.owner)
                    if linked:
                        _reconcile_politely(linked)
                    else:
                        self._postpone(address)  # it is for a gateway of another container
                        return
            self._retries.pop(address, None)
        except Exception as error:
            pause = self._postpone(address)
            # A write in the middle of the reading is nothing to report, unless it happens again.
            if pause > _FIRST_PAUSE or not isinstance(error, NotFoundError):
                cause = str(error) if isinstance(error, FilestoreError) else repr(error)
                self._complain(f"{mark.owner} is not reconciled yet. {cause}")
        finally:
            self._in_hand.discard(address)
            self._free_threads.release()

    def _postpone(self, address: str) -> float:
        """Put off the next attempt on an object, for twice as long each time. Return the pause."""
        pause = min(max(2 * self._retries.get(address, (0, 0))[1], _FIRST_PAUSE), _LONGEST_PAUSE)
        self._retries[address] = time.monotonic() + pause, pause
        return pause

    def _complain(self, message: str) -> None:
        """Log an error, unless it repeats the last one."""
        if message != self._last_complaint:
            log.error("%s", printable(message))
        self._last_complaint = message


def _reconcile_politely(linked: LinkedObject) -> None:
    """Read Fedora without the object's lock, so that no sender waits. Only the commit takes it."""
    mark, newest = linked.mark(), linked.stored.newest_number()
    if not mark:
        return
    is_overdue = mark.age > LONGEST_WAIT_SECONDS
    observation = None
    if not has_journal(linked.stored):
        with suppress(NotFoundError):
            observation = observe(linked, trusts_mark=True)
    if observation and not is_overdue and not newest and _awaits_its_work(observation):
        return
    with linked.lock():
        is_stale = (
            not observation
            or linked.mark().fingerprint != observation.mark.fingerprint
            or linked.stored.newest_number() != newest
            or has_journal(linked.stored)
        )
        if is_stale and not is_overdue:
            return
        # Nothing is held on the word of a reading that a write may have cut across.
        is_usable = observation and not is_stale and not compare(linked, observation).blocking
        reconcile(linked, observation if is_usable else None)


def _awaits_its_work(observation: Observation) -> bool:
    """Whether this is a new permission list or embargo, which a work will point to in a moment."""
    return bool(observation.rdf and is_pointed_at_kind(observation.rdf.resources[0]))
