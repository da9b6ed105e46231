"""One object: as a page, as JSON, as a preview, or as a download."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from flask import Response, jsonify, request
from werkzeug.exceptions import BadRequest

from filestore.bag.names import ORIGINAL
from filestore.bag.record import File, Version, file_by_role, plain
from filestore.errors import DamageError, GoneError, NotFoundError
from filestore.index.records import Record
from filestore.inventory import catalogue, formats, health, history, safety, search, structure
from filestore.inventory.copies import Copy, Standing, standing_of
from filestore.inventory.descriptions import RESTRICTED, describe, titles_in
from filestore.inventory.events import events_of
from filestore.inventory.safety import Concern, Safety
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database
from filestore.store.address import url_of
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.web import attachments, contact_sheets, previews, zips
from filestore.web.contact_sheets import MemberTiles
from filestore.web.redirects import requested_version
from filestore.web.rendering import page
from filestore.web.service import Service, UnknownError
from filestore.web.visitors import credential_needed, current_visitor

_VERSIONS_SHOWN, _FILES_SHOWN, _EVENTS_SHOWN, _CONCERNS_SHOWN = 25, 500, 100, 10
_DOWNLOADS: dict[str, Callable[[Service, StoredObject, Version], Response]] = {
    "zip": zips.download,
    "bag": attachments.send_bag,
    "premis": attachments.send_premis,
    "report": lambda service, stored, _: attachments.send_report(service, stored),
}


@dataclass(frozen=True)
class _Indexed:
    """What the index adds to an object's own records. `gap` says why that may not be all."""

    gap: str | None = None
    standing: Standing | None = None
    copies: list[Copy] = field(default_factory=list)
    checks: list[history.Check] = field(default_factory=list)
    formats: dict[str, Record | None] = field(default_factory=dict)
    wholes: list[structure.Whole] = field(default_factory=list)
    is_restricted: bool = False
    safety: Safety | None = None
    concerns: list[Concern] = field(default_factory=list)


def show_object(service: Service, object_id: str) -> Response:
    """Answer for an object in the form that the request asks for."""
    stored = locate(service.root, object_id)
    accepted = request.accept_mimetypes.best_match(["text/html", "application/json"])
    as_json = accepted == "application/json"
    try:
        head, _ = service.version(stored, None)
        refuse_if_restricted(service, stored, head)
        version, _ = service.version(stored, requested_version())
    except GoneError:
        previews.cache_of(service).forget(stored.address)
        raise
    except (NotFoundError, DamageError) as error:
        if not (isinstance(error, DamageError) or not stored.numbers()):
            raise
        refuse_if_restricted(service, stored, None)
        return _answer_for_lost(service, stored, error, as_json=as_json)
    if download := request.args.get("download"):
        if download not in _DOWNLOADS:
            raise BadRequest(f"The download must be one of: {', '.join(_DOWNLOADS)}.")
        return _DOWNLOADS[download](service, stored, version)
    if "preview" in request.args:
        return previews.send_preview(service, stored, version)
    response = (_as_json if as_json else _as_page)(service, stored, version)
    response.vary.add("Accept")
    return response


def refuse_if_restricted(service: Service, stored: StoredObject, head: Version | None) -> None:
    """Ask a stranger for a credential if the object is restricted, or lies in a work that is.

    While the index cannot be opened at all, only the object's own metadata can be gone by.
    """
    if current_visitor().sees_restricted:
        return
    access = describe(head.metadata).access if head else None
    is_restricted, doubt = access == RESTRICTED, None
    if not is_restricted:
        with suppress(UnknownError), service.view() as (database, gap):
            is_restricted = structure.is_restricted(database, stored.address)
            doubt = gap if gap and not access and structure.has_restrictions(database) else None
    if doubt and not is_restricted:  # the work that restricts it may not have been read yet
        raise UnknownError(doubt)
    if is_restricted:
        raise credential_needed("This object is restricted.")


def _look_up(
    database: Database,
    replicas: safety.Replicas,
    stored: StoredObject,
    files: tuple[File, ...],
    scope: Scope,
) -> _Indexed:
    standing = standing_of(database, stored.address)
    return _Indexed(
        standing=standing,
        copies=health.judge(standing, replicas, health.MAX_AGE) if standing else [],
        checks=history.checks_of(database, stored.address),
        formats={file.sha256: formats.record_of(database, file.sha256) for file in files},
        wholes=structure.wholes_of(database, stored.address, scope),
        is_restricted=structure.is_restricted(database, stored.address),
        safety=safety.safety_of(database, stored.address, replicas, scope),
        concerns=safety.concerns_in(database, stored.address, replicas, scope, _CONCERNS_SHOWN),
    )


def _answer_for_lost(
    service: Service, stored: StoredObject, error: Exception, *, as_json: bool
) -> Response:
    """Show what an unreadable object held. Raise `error` if the index never knew it."""
    known = _Indexed()
    with suppress(UnknownError), service.view() as (database, _):
        known = _look_up(database, service.replicas(database), stored, (), current_visitor().scope)
        holding = catalogue.holding_at(database, stored.address)
        query = search.Query(addresses=[stored.address])
        files = search.newest(database, query, _FILES_SHOWN, None, None)
    if not known.standing:
        raise error
    if as_json or {"download", "preview"} & request.args.keys():
        raise DamageError(f"{stored.id} is missing or damaged.") from error
    return page(
        "lost",
        known=known,
        title=holding and holding.title.partition("\n")[0],
        address=stored.address,
        is_absent=not stored.numbers(),
        files=[file for file in files if file.name is not None],
        command=health.repair_command("", known.standing.id),
        events=events_of(stored, known.checks, [])[::-1][:_EVENTS_SHOWN],
    )


def _as_page(service: Service, stored: StoredObject, version: Version) -> Response:
    scope = current_visitor().scope
    problems: list[str] = []
    files = contact_sheets.paging("files", len(version.files), _FILES_SHOWN)
    shown_files = version.files[files.part]
    try:
        with service.view() as (database, gap):
            replicas = service.replicas(database)
            known = replace(_look_up(database, replicas, stored, shown_files, scope), gap=gap)
            members = MemberTiles(service, database, replicas, scope).page_of(stored, version)
    except UnknownError as error:
        known = _Indexed(str(error))
        members = MemberTiles(service, None, {}, scope).page_of(stored, version)
    # First, since making a preview may be what finds the file damaged.
    preview = _preview_values(service, stored, version, problems)
    events = events_of(stored, known.checks, problems)
    newest = stored.newest_number()
    top = min(newest, version.number + _VERSIONS_SHOWN // 2)
    versions = []
    for number in range(top, max(top - _VERSIONS_SHOWN, 0), -1):
        try:
            versions.append(stored.bag(number).version)
        except DamageError as error:
            problems.append(str(error))
    return page(
        "object",
        version=version,
        titles=titles_in(version.metadata),
        is_restricted=known.is_restricted or describe(version.metadata).access == RESTRICTED,
        newest=newest,
        history=versions,
        events=events[::-1][:_EVENTS_SHOWN],
        event_count=len(events),
        known=known,
        problems=dict.fromkeys(problems),
        files=files,
        damaged={file.path for file in shown_files if stored.is_known_damaged(version, file)},
        is_deleted=stored.is_deleted,
        command=health.repair_command("", version.id),
        members=members,
        images=contact_sheets.file_tiles(service, stored, version),
        disagreement=formats.disagreement,
        is_unconfirmed=formats.is_unconfirmed,
        link=lambda linked_version, file: service.local_url(stored, linked_version, file),
        **preview,
    )


def _preview_values(
    service: Service, stored: StoredObject, version: Version, problems: list[str]
) -> dict[str, Any]:
    """Return the template's values for previewing the main file, or the one that `show` names."""
    is_chosen = "show" in request.args
    file = stored.file(version, request.args["show"]) if is_chosen else previews.main_file(version)

    def as_it_is(candidate: File | None) -> dict[str, Any]:
        if (
            not candidate
            or stored.is_known_damaged(version, candidate)
            or stored.is_deleted(version, candidate)
        ):
            return {}
        return {"preview": candidate, "preview_url": service.local_url(stored, version, candidate)}

    if not file or stored.is_deleted(version, file):
        return as_it_is(previews.derived_image(version))
    if stored.is_known_damaged(version, file):
        return {"no_preview": "The file is damaged."}
    if previews.is_for_browsers(file):
        return as_it_is(file)
    try:
        preview = previews.make_preview(service, stored, version, file, "large")
    except DamageError as error:
        problems.append(str(error))
        return {"no_preview": "The file is damaged."}
    if preview.refusal:
        stand_in = None if is_chosen else previews.derived_image(version)
        return {"no_preview": preview.refusal, **as_it_is(stand_in)}
    sheet = previews.requested_sheet()
    return {
        "preview": file,
        "preview_url": previews.preview_url(version, file, "large", sheet),
        "sheet": sheet,
        "sheets": preview.pages,
        "sheet_tiles": contact_sheets.page_tiles(version, file, preview.pages),
    }


def _as_json(service: Service, stored: StoredObject, version: Version) -> Response:
    host = service.settings.host
    record = plain(version)
    checks = None
    with suppress(UnknownError), service.view(records_only=True) as (database, gap):
        checks = None if gap else history.checks_of(database, stored.address)
        if not current_visitor().sees_restricted:
            record["members"] = structure.without_restricted(database, version.members)
    record["files"] = [
        vars(file) | {"url": url_of(host, stored.address, file.path, version.number)}
        for file in version.files
    ]
    record["version"] = record.pop("number")
    record["versions"] = [
        {
            "version": entry.number,
            "created": entry.created,
            "author": entry.author,
            "message": entry.message,
            "withdrawn": entry.withdrawn,
        }
        for entry in stored.history()
    ]
    record["events"] = list(map(asdict, events_of(stored, checks or [])))
    record["events_complete"] = checks is not None
    response = jsonify(record)
    if original := file_by_role(version, ORIGINAL):
        response.set_etag(original.sha256)
    return response
