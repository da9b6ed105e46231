"""An object's history as events: from its versions, its notes and the fixity history."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from filestore import times
from filestore.bag.record import Version
from filestore.errors import DamageError
from filestore.index.findings import ARCHIVED, OK, PURGED, REPAIRED
from filestore.index.records import MALFORMED
from filestore.inventory.history import Check
from filestore.store.objects import TOMBSTONE, StoredObject

FIXITY_CHECK = "fixity check"


@dataclass(frozen=True)
class Event:
    """One event in an object's history, in the terms of PREMIS.

    `replica` names the copy that a fixity check was of, unless it was the store's own.
    """

    identifier: str
    type: str
    time: str
    detail: str
    outcome: str = "success"
    agent: str | None = None
    replica: str | None = None


def events_of(
    stored: StoredObject, checks: Sequence[Check], problems: list[str] | None = None
) -> list[Event]:
    """Return an object's events, oldest first.

    A damaged record raises DamageError, unless `problems` is given: then it is added to that.
    """
    name = quote(stored.id, safe="")
    events = [_check_event(name, check) for check in checks if check.outcome != PURGED]
    numbers = range(1, 1 + (0 if stored.is_purged() else max(stored.numbers(), default=0)))
    records: list[int | str] = [*numbers, TOMBSTONE, *stored.event_names()]
    for record in records:
        try:
            if isinstance(record, int):
                events.append(
                    _version_event(f"{name}/versions/{record}", stored.bag(record).version)
                )
            else:
                events += _checked_note_events(name, stored, record)
        except DamageError as error:
            if problems is None:
                raise
            problems.append(str(error))
    return sorted(events, key=_moment)


def _check_event(name: str, check: Check) -> Event:
    when = times.from_nanoseconds(round(check.time * 1e6) * 1000)
    codes = ", ".join(sorted({finding.code for finding in check.findings}))
    where = f" in {check.place}" if check.place else ""
    detail = f"sha256 of every version{where}: {codes or 'all as recorded'}."
    if check.outcome == REPAIRED:
        detail += " It was repaired, and then found good."
    if check.agent:
        detail += f" Asked for by {check.agent}."
    outcome = {OK: "success", ARCHIVED: "unknown"}.get(check.outcome, "fail")
    return Event(
        f"{name}/fixity/{when}",
        FIXITY_CHECK,
        when,
        detail,
        outcome,
        check.agent,
        check.place or None,
    )


def _checked_note_events(name: str, stored: StoredObject, note: str) -> list[Event]:
    """Return the events in a note. Raise DamageError if it is malformed."""
    try:
        return sorted(_note_events(name, stored, note), key=_moment)
    except MALFORMED as error:
        raise DamageError(
            f"{note} of {stored.id} is damaged. Copy it back from a replica or a backup."
        ) from error


def _moment(event: Event) -> int:
    return times.to_nanoseconds(event.time)


def _note_events(name: str, stored: StoredObject, note: str) -> Iterator[Event]:
    record = stored.read_note(note)
    if record is None:
        return
    identifier = f"{name}/{note.removesuffix('.json')}"
    kind = record.get("type")
    when = record["time"]
    if note == TOMBSTONE:
        what, outcome = "Purged: every version was destroyed.", "success"
        if stored.purge_is_unfinished():
            what, outcome = "A purge was begun, but bytes remain. Run it again.", "fail"
        detail = _joined(what, record.get("message"))
        yield Event(f"{name}/purge", "deletion", when, detail, outcome, record.get("author"))
    elif kind in ("repair", "reinstatement"):
        detail = "; ".join(record.get("actions", ["Brought back after a purge."]))
        yield Event(identifier, "recovery", when, detail)
    elif kind == "loss":
        detail = f"No copy has this, and the loss was accepted: {record.get('detail')}"
        yield Event(identifier, "recovery", when, detail, "fail", record.get("author"))
    elif kind == "joining-of-histories":
        moved = ", ".join(f"{old} became {new}" for old, new in record["numbers"].items())
        yield Event(identifier, "recovery", when, f"Two histories were joined. Version {moved}.")
    elif kind == "snapshot":
        detail = f"Version {record.get('version')} was labelled {record.get('label')}."
        yield Event(identifier, kind, when, detail)
    elif kind == "snapshot-deletion":
        detail = f"The label {record.get('label')} was removed; its version is kept."
        yield Event(identifier, kind, when, detail)


def _version_event(identifier: str, version: Version) -> Event:
    kind = "ingestion"
    time = version.created
    what = f"Version {version.number} was stored."
    if version.withdrawn:
        kind = "deletion"
        what = f"Withdrawn by version {version.number}; earlier versions are kept."
    elif version.source.get("system") == "gateway":
        what = f"Version {version.number} came through the gateway."
    elif "migrated" in version.source:
        kind, time = "migration", version.source["migrated"]
        what = f"Version {version.number} was copied from {version.source['system']}."
    has_stock_message = kind == "migration" and (version.message or "").startswith("Migrated from")
    detail = what if has_stock_message else _joined(what, version.message)
    return Event(identifier, kind, time, detail, agent=version.author)


def _joined(what: str, message: str | None) -> str:
    return f"{what} {message}" if message else what
