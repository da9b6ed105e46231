"""An object's history as events: from its versions, its notes and the index."""

from dataclasses import dataclass
from urllib.parse import quote

from filestore import times
from filestore.bag.record import Version
from filestore.fixity.findings import OK, PURGED
from filestore.inventory.index import Row
from filestore.store.objects import TOMBSTONE, StoredObject

# The Library of Congress's event types.
_NOTE_TYPES = {"repair": "recovery", "reinstatement": "recovery"}


@dataclass(frozen=True)
class Event:
    identifier: str
    type: str
    time: str
    detail: str
    outcome: str = "success"
    agent: str | None = None


def events_of(stored: StoredObject, indexed: Row | None) -> list[Event]:
    """Oldest first. The index keeps only the latest fixity check."""
    name = quote(stored.id, safe="")
    events = []
    if tombstone := stored.read_note(TOMBSTONE):
        detail = _joined("Purged: every version was destroyed.", tombstone.get("message"))
        events.append(
            Event(
                f"{name}/purge",
                "deletion",
                tombstone["time"],
                detail,
                agent=tombstone.get("author"),
            )
        )
    else:
        events += [
            _version_event(f"{name}/versions/{each.number}", each) for each in stored.history()
        ]
    for note in stored.event_names():
        record = stored.read_note(note)
        if kind := _NOTE_TYPES.get(record["type"]):
            detail = "; ".join(record.get("actions", ["Brought back after a purge."]))
            events.append(
                Event(f"{name}/{note.removesuffix('.json')}", kind, record["time"], detail)
            )
    if indexed and indexed.checked and indexed.outcome != PURGED:
        when = times.from_nanoseconds(int(indexed.checked * 1e6) * 1000)
        codes = ", ".join(sorted({finding.code for finding in indexed.findings}))
        detail = f"sha256 of every version: {codes or 'all as recorded'}."
        outcome = "success" if indexed.outcome == OK else "fail"
        events.append(Event(f"{name}/fixity/{when}", "fixity check", when, detail, outcome))
    return sorted(events, key=lambda event: times.to_nanoseconds(event.time))


def _version_event(identifier: str, version: Version) -> Event:
    kind, time, what = "ingestion", version.created, f"Version {version.number} was stored."
    if version.withdrawn:
        kind, what = (
            "deletion",
            f"Withdrawn by version {version.number}; earlier versions are kept.",
        )
    elif "migrated" in version.source:
        kind, time = "migration", version.source["migrated"]
        what = f"Version {version.number} was copied from {version.source['system']}."
    is_ours = kind == "migration" and (version.message or "").startswith("Migrated from")
    detail = what if is_ours else _joined(what, version.message)
    return Event(identifier, kind, time, detail, agent=version.author)


def _joined(what: str, message: str | None) -> str:
    return f"{what} {message}" if message else what
