"""Whether all is known to be well, and what to run if it is not."""

import json
import shlex
import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from filestore.index.database import STORE
from filestore.index.findings import ARCHIVED, DAMAGED, UNCHECKED, UNFINISHED_PURGE, Finding
from filestore.inputs.config import Settings
from filestore.inventory import catalogue
from filestore.inventory.copies import BEHIND, GOOD, NOT_CHECKED, Copy, Standing, standings_of
from filestore.inventory.reachability import (
    DUPLICATE,
    IN_DOUBT,
    SAME_VOLUME,
    UNREACHABLE,
    Problem,
    ReplicaWatch,
)
from filestore.inventory.scope import EVERYTHING, Scope
from filestore.inventory.tables import Database
from filestore.replicas import registry
from filestore.replicas.kinds import replica_at
from filestore.replicas.repair_sources import NO_GOOD_COPY
from filestore.store.root import Root

#: A check that is older than this is no longer evidence.
MAX_AGE = 365 * 86400
OVERDUE = "overdue"
#: Not a state, but a kind of damage with a next step of its own.
BEYOND_REPAIR = "damaged with no good copy"
FAILED = (DAMAGED, UNCHECKED, catalogue.UNREADABLE, catalogue.HALF_PURGED)
_PAGE = 500


class Damage(NamedTuple):
    """A copy that failed its last check. `names` has the given name of each damaged path."""

    place: str
    address: str
    id: str
    checked: float
    outcome: str
    findings: list[Finding]
    names: dict[str, str | None]

    @property
    def command(self) -> str:
        """The shell command that deals with this damage."""
        if any(finding.code == UNFINISHED_PURGE for finding in self.findings):
            return shlex.join(["filestore", "purge", "--", self.id])
        return repair_command(self.place, self.id)


def repair_command(place: str, object_id: str) -> str:
    """Return the shell command that repairs one object in the store or in a replica."""
    where = ["--replica", place] if place else []
    names = ["--", object_id] if object_id.startswith("-") else [object_id]
    return shlex.join(["filestore", "audit", *where, "--repair", *names])


def replica_names(database: Database, settings: Settings, root: Root) -> list[str]:
    """Return the replicas in the settings, and any other that the store was ever sent to."""
    seen = [place for (place,) in database.execute("SELECT place FROM places") if place]
    named = [replica_at(name, root).name for name in settings.replicas]
    return [
        name for name in dict.fromkeys([*named, *registry.names(root), *seen]) if name != root.path
    ]


def reach_all(database: Database, settings: Settings, root: Root) -> dict[str, Problem | None]:
    """Contact every replica, and return by name why it does not count now, or None."""
    watch = ReplicaWatch(root, 60, is_trial=settings.is_trial)
    return watch.problems(replica_names(database, settings, root), database)


def judge(standing: Standing, replicas: Mapping[str, str | None], max_age: float) -> list[Copy]:
    """Return an object's copy in each place, with its state as of now.

    A copy is good only while it can be reached and its check is recent.
    """
    known = {copy.place: copy for copy in standing.copies}
    copies = []
    for place in (STORE, *replicas):
        copy = known.get(place) or Copy(place, BEHIND, is_current=False, checked=0, findings=[])
        problem = replicas.get(place)
        state = problem.state if isinstance(problem, Problem) else UNREACHABLE
        if problem and copy.state not in FAILED and (place in known or state == DUPLICATE):
            copy = copy._replace(state=state)
        elif copy.state == GOOD and time.time() - copy.checked > max_age:
            copy = copy._replace(state=OVERDUE)
        copies.append(copy)
    return copies


def trouble_with(copy: Copy) -> str:
    """Return a copy's state, or BEYOND_REPAIR if the last repair found no good copy to use."""
    has_failed = copy.findings and all(
        finding.message.endswith(NO_GOOD_COPY) for finding in copy.findings
    )
    return BEYOND_REPAIR if copy.state == DAMAGED and has_failed else copy.state


def standings(database: Database, scope: Scope = EVERYTHING) -> Iterator[Standing]:
    """Yield every object that has not been purged, a page at a time."""
    in_scope, values = scope.condition()
    sql = (
        f"SELECT address FROM objects WHERE place = '' AND address > ? AND {in_scope}"
        f" ORDER BY 1 LIMIT {_PAGE}"
    )
    address = ""
    while rows := database.execute(sql, (address, *values)).fetchall():
        yield from standings_of(database, [page_address for (page_address,) in rows])
        (address,) = rows[-1]


def next_step(place: str, state: str) -> str:
    """Return what to do about the copies in a place that are in a state other than good."""
    audit = shlex.join(["filestore", "audit", *(["--replica", place] if place else [])])
    replicate = shlex.join(["filestore", "replicate", place])
    return {
        BEYOND_REPAIR: "a repair has been tried. Put the files back from a backup or from their"
        f" depositor, then run `{audit} --failed`",
        IN_DOUBT: f"find out why, and run `{replicate}`, then `{audit}`",
        DUPLICATE: f"take it out of REPOSITORY_FILESTORE_REPLICAS, and run `{replicate} --forget`",
        SAME_VOLUME: "mount its own volume, or move it to one. For a trial, set"
        " REPOSITORY_FILESTORE_TRIAL=true",
        DAMAGED: f"run `{audit} --failed --repair`",
        UNCHECKED: f"remove what keeps them from being read, then run `{audit} --failed`",
        catalogue.UNREADABLE: f"run `{audit} --repair`",
        catalogue.HALF_PURGED: "run `filestore purge ID` again, as it was first given",
        BEHIND: f"run `{replicate}`, then `{audit}`",
        ARCHIVED: f"have the bucket restore them from cold storage, then run `{audit}`",
        NOT_CHECKED: f"run `{audit}`",
        OVERDUE: f"run `{audit}`",
        UNREACHABLE: f"bring it back, or run `{replicate} --forget`",
    }[state]


def damage(
    database: Database, count: int, after: tuple[str, str] = ("", ""), scope: Scope = EVERYTHING
) -> list[Damage]:
    """Return a page of the copies that failed their last check, the store's first.

    `after` is the place and address at which the previous page ended.
    """
    in_scope, values = scope.condition()
    rows = database.execute(
        "SELECT place, address, id, checked, outcome, findings FROM objects INDEXED BY failed"
        " WHERE findings IS NOT NULL AND outcome != 'archived'"
        " AND (place, address) > (?, ?) AND NOT EXISTS (SELECT 1"
        " FROM objects AS own WHERE own.place = '' AND own.address = objects.address"
        f" AND own.outcome = 'purged') AND {in_scope} ORDER BY place, address LIMIT ?",
        (*after, *values, count),
    )
    return [_damage(database, *row) for row in rows.fetchall()]


def _damage(
    database: Database,
    place: str,
    address: str,
    name: str,
    checked: float,
    outcome: str,
    findings_json: str,
) -> Damage:
    findings = [Finding(*fields) for fields in json.loads(findings_json)]
    paths = json.dumps([finding.path for finding in findings])
    rows = database.execute(
        "SELECT path, name FROM files WHERE address = ?"
        " AND path IN (SELECT value FROM json_each(?))",
        (address, paths),
    )
    names = {path: catalogue.name_from(given) for path, given in rows}
    return Damage(place, address, name, checked, outcome, findings, names)
