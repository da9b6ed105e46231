"""Checks of the replicas, and of when replication and the audit last succeeded."""

import os
import shlex
import time
from collections.abc import Iterator

from filestore import times
from filestore.errors import FilestoreError
from filestore.index.database import STORE, Index, index_path, read_index
from filestore.inputs.config import Settings
from filestore.inventory import health, last_runs
from filestore.inventory.reachability import ReplicaWatch
from filestore.replicas import registry
from filestore.replicas.contract import Place
from filestore.replicas.kinds import replica_at
from filestore.replicas.spot_check import lost_among
from filestore.setup.doctor.store import check_room
from filestore.setup.doctor.verdicts import FAILED, OK, UNKNOWN, Verdict
from filestore.setup.volumes import shares_volume
from filestore.store import change_log
from filestore.store.lookup import at
from filestore.store.root import Root
from filestore.text import quantity

#: A nightly job that has not succeeded for this long has missed a night.
OVERDUE_SECONDS = 48 * 3600
_RECENT_OBJECTS = 30
_REPLICA_SECONDS = 30
# A follower needs this long to notice a change.
_FOLLOWER_SECONDS = 3
_TIMER = "see that filestore-audit.timer is enabled"


def check_replicas(
    settings: Settings, root: Root, *, must_be_current: bool = True
) -> Iterator[Verdict]:
    """Check that each replica is reachable, current and on a volume of its own."""
    if not settings.replicas:
        yield Verdict(
            "replica",
            FAILED,
            "REPOSITORY_FILESTORE_REPLICAS is not set, so the timers make no second copy.",
            "Set it to a directory on another volume, or to a bucket.",
        )
    known = registry.names(root)
    names = list(dict.fromkeys([*_configured(settings, root), *known]))
    watch = ReplicaWatch(root, _REPLICA_SECONDS, is_trial=settings.is_trial)
    for name, problem in watch.problems(names).items():
        replicate = shlex.join(["filestore", "replicate", name])
        replica = replica_at(name, root)
        if problem and name not in known and _can_be_initialised(replica):
            yield _check_new_replica(settings, root, replica, is_due=must_be_current)
        elif problem:
            step = health.next_step(name, problem.state)
            message = f"The replica {name} {problem.summary}: {problem}"
            yield Verdict("replica", FAILED, message, f"{step[0].upper()}{step[1:]}.")
        elif must_be_current and (lost := _count_lost(settings, root, replica)):
            message = f"The replica {name} has lost objects: {lost} of those that were looked for."
            yield Verdict("replica", FAILED, message, f"Find out why, and run `{replicate}`.")
        elif must_be_current and (lacking := _describe_lag(root, replica)):
            message = f"{name} is behind: it lacks the newest version of {lacking}."
            fix = f"Run `{replicate}`, and start filestore-follow.service."
            yield Verdict("replica", FAILED, message, fix)
        else:
            volume = "" if settings.is_trial else ", on a volume of its own"
            current = " and has the latest changes" if must_be_current else ""
            yield Verdict("replica", OK, f"{name} is reachable{current}{volume}.")
            if must_be_current and replica.is_local and not shares_volume(name, root.path):
                yield from check_room(name)


def _configured(settings: Settings, root: Root) -> list[str]:
    return [replica_at(name, root).name for name in settings.replicas]


def _can_be_initialised(replica: Place) -> bool:
    """Whether the place can be reached, and the first replication would make a replica of it."""
    if replica.is_local:
        return os.path.isdir(os.path.dirname(replica.name)) and Root(replica.name).is_blank()
    try:
        replica.identify()
    except FilestoreError as error:
        return error.code == "no-store"
    return False


def _check_new_replica(settings: Settings, root: Root, replica: Place, *, is_due: bool) -> Verdict:
    name = replica.name
    if replica.is_local and not settings.is_trial and shares_volume(name, root.path):
        message = f"The replica {name} is on the same volume as the store."
        return Verdict("replica", FAILED, message, "Mount its own volume, or move it to one.")
    if is_due and not _is_empty(root):
        message = f"Nothing was ever replicated to {name}."
        return Verdict("replica", FAILED, message, "Run `filestore replicate`.")
    return Verdict("replica", OK, f"{name} is ready for its first replication.")


def _is_empty(root: Root) -> bool:
    return next(root.addresses(), None) is None


def _count_lost(settings: Settings, root: Root, replica: Place) -> int:
    with read_index(index_path(settings, root)) as index:
        sample = index.sample(replica.name)
    return len(lost_among(replica, sample))


def _describe_lag(root: Root, replica: Place) -> str | None:
    """Name what the replica lacks of the latest changes. Older ones are not looked at."""
    objects = (at(root, address) for address in change_log.latest(root, _RECENT_OBJECTS))
    behind = {each: each.newest_number() for each in objects if not each.is_purged()}
    deadline = time.monotonic() + _FOLLOWER_SECONDS
    while behind := {
        stored: newest
        for stored, newest in behind.items()
        if newest > max(replica.copy(stored.address).numbers(), default=0)
    }:
        if time.monotonic() > deadline:
            first, more = next(iter(behind)).id, len(behind) - 1
            return f"{first}, and of at least {quantity(more, 'more object')}" if more else first
        time.sleep(0.5)
    return None


def check_last_replication(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that replication to each replica has succeeded lately."""
    with read_index(index_path(settings, root)) as index:
        for name in _configured(settings, root):
            command = shlex.join(["filestore", "replicate", name])
            yield _judge_last(root, index, last_runs.REPLICATION, name, f"to {name}", command)


def check_last_audit(settings: Settings, root: Root) -> Iterator[Verdict]:
    """Check that an audit of each copy has succeeded lately, and that no damage is known."""
    with read_index(index_path(settings, root)) as index:
        for name in (STORE, *_configured(settings, root)):
            command = shlex.join(["filestore", "audit", *(["--replica", name] if name else [])])
            if damaged := next(index.oldest_first(name, time.time() + 1, failed_only=True), None):
                message = f"{damaged.id} failed its last audit in {name or 'the store'}."
                yield Verdict("audit", FAILED, message, f"Run `{command} --failed --repair`.")
            else:
                what = f"of {name or 'the store'}"
                yield _judge_last(root, index, last_runs.AUDIT, name, what, command)


def _judge_last(root: Root, index: Index, job: str, place: str, what: str, command: str) -> Verdict:
    succeeded, failed = last_runs.read(index, job, place)
    if failed and failed > (succeeded or 0):
        message = f"The last {job} {what} failed, at {_when(failed)}."
        return Verdict(job, FAILED, message, f"Run `{command}`, which gives the cause.")
    if not succeeded:
        if _is_empty(root):
            return Verdict(job, OK, f"No {job} {what} is due, since the store is empty.")
        message = f"No {job} {what} is known to have succeeded."
        return Verdict(job, UNKNOWN, message, f"Run `{command}`, and {_TIMER}.")
    message = f"The last {job} {what} succeeded at {_when(succeeded)}"
    if time.time() - succeeded > OVERDUE_SECONDS:
        return Verdict(
            job, FAILED, f"{message}, over two days ago.", f"Run `{command}`, and {_TIMER}."
        )
    return Verdict(job, OK, f"{message}.")


def _when(seconds: float) -> str:
    return f"{times.from_nanoseconds(int(seconds) * 10**9)[:16].replace('T', ' ')} UTC"
