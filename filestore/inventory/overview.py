"""The state of the whole store in a few figures, for the overview page and the metrics."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from filestore.config import Settings
from filestore.fixity.audit import survey
from filestore.fixity.findings import DAMAGED, PURGED, UNCHECKED
from filestore.inventory.index import STORE, Index, Row, index_path, read_index
from filestore.replicas.directory import DirectoryPlace
from filestore.replicas.kinds import replica_at
from filestore.store import disk
from filestore.store.root import Root

#: Where the migration leaves its progress, below the store's private folder.
MIGRATION_PROGRESS = "migration.json"
AGES = {"1 day": 1, "1 week": 7, "30 days": 30, "90 days": 90, "1 year": 365}
# A store up to this size is counted on the disk, so that a new one is right without an audit.
_SMALL = 1000
_LIVE = f"place = '{STORE}' AND outcome IS NOT '{PURGED}'"


@dataclass
class Overview:
    objects: int = 0
    size: int = 0
    damaged: int = 0
    unreadable: int = 0
    #: Objects by the time since their last check: the keys of AGES, then "older" and "never".
    ages: dict[str, int] = field(default_factory=dict)
    oldest_check: float | None = None
    failures: list[Row] = field(default_factory=list)
    replica_lag: dict[str, int] = field(default_factory=dict)
    migration: dict[str, Any] | None = None
    from_index_alone: bool = False


def overview(settings: Settings, root: Root) -> Overview:
    with read_index(index_path(settings, root)) as index:
        found = _from_index(index)
        names = [replica_at(name, root).name for name in settings.replicas]
        names += [name for (name,) in index.query("SELECT DISTINCT place FROM objects") if name]
        found.replica_lag = {name: _lag(index, name) for name in dict.fromkeys(names)}
        addresses = list(islice(root.addresses([]), _SMALL + 1))
        found.from_index_alone = len(addresses) > _SMALL
        for address in () if found.from_index_alone else addresses:
            _add_unindexed(found, index, DirectoryPlace(root), address)
    with suppress(OSError, ValueError):
        found.migration = json.loads(disk.read_file(f"{root.private}/{MIGRATION_PROGRESS}"))
    return found


def _from_index(index: Index) -> Overview:
    now = time.time()
    cases = " ".join(
        f"WHEN checked > {now - days * 86400} THEN '{age}'" for age, days in AGES.items()
    )
    found = Overview(ages=dict.fromkeys([*AGES, "older", "never"], 0))
    for age, outcome, count, size, oldest in index.query(
        f"SELECT CASE WHEN checked = 0 THEN 'never' {cases} ELSE 'older' END, outcome, count(*),"
        f" sum(size), min(checked) FROM objects WHERE {_LIVE} GROUP BY 1, 2"
    ):
        found.ages[age] += count
        found.objects += count
        found.size += size
        found.damaged += count if outcome == DAMAGED else 0
        found.unreadable += count if outcome == UNCHECKED else 0
        if oldest:
            found.oldest_check = min(oldest, found.oldest_check or oldest)
    if found.damaged or found.unreadable:
        found.failures = list(islice(index.oldest_first(STORE, now, failed_only=True), 20))
    return found


def _lag(index: Index, replica: str) -> int:
    sql = (
        f"SELECT count(*) FROM objects AS own WHERE {_LIVE} AND newest > coalesce("
        "(SELECT newest FROM objects WHERE place = ? AND address = own.address), 0)"
    )
    return int(index.query(sql, replica)[0][0])


def _add_unindexed(found: Overview, index: Index, place: DirectoryPlace, address: str) -> None:
    row, copy = index.row(STORE, address), place.copy(address)
    if copy.is_purged() or (row and row.newest >= max(copy.numbers(), default=0)):
        return
    found.size += survey(copy).size - (row.size if row else 0)
    if not row:
        found.objects += 1
        found.ages["never"] += 1
    for name in found.replica_lag:
        held = index.row(name, address)
        was_behind = row and row.newest > (held.newest if held else 0)
        found.replica_lag[name] += not was_behind
