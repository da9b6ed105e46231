"""One object: as a page, as JSON, or as a download."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field
from math import ceil
from typing import NamedTuple

from flask import Response, jsonify, request
from werkzeug.exceptions import NotFound

from filestore.address import url_of
from filestore.bag.record import File, Version, plain, with_role
from filestore.errors import DamageError, FilestoreError, GoneError, NotFoundError
from filestore.inventory import catalogue, formats, health, history, search
from filestore.inventory.copies import Copy, Standing, standing_of
from filestore.inventory.descriptions import titles_in
from filestore.inventory.events import events_of
from filestore.inventory.records import Record
from filestore.names import ORIGINAL
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.web import zips
from filestore.web.redirects import asked_version
from filestore.web.rendering import page
from filestore.web.service import Service, UnknownError

_VERSIONS_SHOWN, _FILES_SHOWN, _MEMBERS_SHOWN, _EVENTS_SHOWN = 25, 500, 60, 100
_BROWSER_IMAGES = {
    f"image/{each}" for each in ("avif", "bmp", "gif", "jpeg", "png", "svg+xml", "webp")
}
# An image up to these sizes stands in for a missing thumbnail, and is shown on its own page.
_SMALL_IMAGE, _LARGE_IMAGE = 2 * 2**20, 50 * 2**20


class Member(NamedTuple):
    """`absence` says why it cannot be shown, if so."""

    id: str
    title: str = ""
    thumbnail: str | None = None
    kind: str = ""
    is_restricted: bool = False
    absence: str | None = None


class Paging(NamedTuple):
    number: int
    last: int
    part: slice


@dataclass
class _Known:
    """What the index adds to an object's own records. `gap` says why that may not be all."""

    gap: str | None = None
    standing: Standing | None = None
    copies: list[Copy] = field(default_factory=list)
    checks: list[history.Check] = field(default_factory=list)
    formats: dict[str, Record | None] = field(default_factory=dict)
    works: list[tuple[str, str]] = field(default_factory=list)


def show_object(service: Service, object_id: str) -> Response:
    stored = locate(service.root, object_id)
    as_json = (
        request.accept_mimetypes.best_match(["text/html", "application/json"]) == "application/json"
    )
    try:
        version, _ = service.version(stored, asked_version())
    except GoneError:
        raise
    except (NotFoundError, DamageError) as error:
        known = _known_of(service, stored, ())
        is_lost = known.standing and (isinstance(error, DamageError) or not stored.numbers())
        if not is_lost:
            raise
        if as_json or "download" in request.args:
            raise DamageError(f"{object_id} is missing or damaged.") from error
        return _lost_page(service, stored, known)
    if request.args.get("download") == "zip":
        return zips.download(service, stored, version)
    response = (_as_json if as_json else _as_page)(service, stored, version)
    response.vary.add("Accept")
    return response


def _known_of(service: Service, stored: StoredObject, files: tuple[File, ...]) -> _Known:
    try:
        with service.view() as (database, gap):
            standing = standing_of(database, stored.address)
            works = database.execute(
                "SELECT id, title FROM memberships JOIN holdings ON address = whole"
                " WHERE member = ? ORDER BY whole LIMIT 10",
                (stored.address,),
            )
            return _Known(
                gap,
                standing,
                health.judge(standing, service.replicas(database), health.MAX_AGE)
                if standing
                else [],
                history.checks_of(database, stored.address),
                {file.sha256: formats.record_of(database, file.sha256) for file in files},
                [(name, title.partition("\n")[0]) for name, title in works],
            )
    except UnknownError as error:
        return _Known(str(error))


def _lost_page(service: Service, stored: StoredObject, known: _Known) -> Response:
    assert known.standing
    with service.view() as (database, _):
        holding = catalogue.holding_at(database, stored.address)
        query = search.Query(addresses=[stored.address])
        files = search.newest(database, query, _FILES_SHOWN, None, None)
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
    files = _paging("files", len(version.files), _FILES_SHOWN)
    members = _paging("page", len(version.members), _MEMBERS_SHOWN)
    known, problems = _known_of(service, stored, version.files[files.part]), list[str]()
    events, newest = events_of(stored, known.checks, problems), stored.newest_number()
    top, versions = min(newest, version.number + _VERSIONS_SHOWN // 2), []
    for number in range(top, max(top - _VERSIONS_SHOWN, 0), -1):
        try:
            versions.append(stored.bag(number).version)
        except DamageError as error:
            problems.append(str(error))
    damaged = {
        file.path for file in version.files[files.part] if stored.is_known_damaged(version, file)
    }
    preview = _preview(version)
    return page(
        "object",
        version=version,
        titles=titles_in(version.metadata),
        newest=newest,
        history=versions,
        events=events[::-1][:_EVENTS_SHOWN],
        event_count=len(events),
        known=known,
        problems=dict.fromkeys(problems),
        files=files,
        damaged=damaged,
        command=health.repair_command("", version.id),
        paging=members,
        members=[_member(service, each) for each in version.members[members.part]],
        preview=None if preview and stored.is_known_damaged(version, preview) else preview,
        disagreement=formats.disagreement,
        link=lambda each, file: service.local_url(stored, each, file),
    )


def _paging(parameter: str, count: int, size: int) -> Paging:
    number, last = request.args.get(parameter, 1, type=int), max(1, ceil(count / size))
    if not 1 <= number <= last:
        raise NotFound(f"There is no such page. They run from 1 to {last}.")
    return Paging(number, last, slice((number - 1) * size, number * size))


def _main_file(version: Version) -> File | None:
    return with_role(version, ORIGINAL) or (version.files[0] if len(version.files) == 1 else None)


def _is_image(file: File | None, largest: int) -> bool:
    return bool(
        file and catalogue.bare_type(file.mime_type) in _BROWSER_IMAGES and file.size <= largest
    )


def _preview(version: Version) -> File | None:
    """The main file if a browser can show or play it; or else any image that it can show."""
    main = _main_file(version)
    if main and (_is_image(main, _LARGE_IMAGE) or main.mime_type.startswith(("audio/", "video/"))):
        return main
    derived = (file for file in version.files if file.role and _is_image(file, _LARGE_IMAGE))
    return max(derived, key=lambda file: file.size, default=None)


def _member(service: Service, member_id: str, depth: int = 2) -> Member:
    try:
        stored = locate(service.root, member_id)
        version, _ = service.version(stored, None)
    except GoneError as error:
        return Member(member_id, absence=error.code.capitalize())
    except NotFoundError:
        return Member(member_id, absence="Not in the store")
    except FilestoreError:
        return Member(member_id, absence="Cannot be read")
    main, thumbnail = _main_file(version), None
    for file in (with_role(version, "thumbnail"), main):
        if file and _is_image(file, _SMALL_IMAGE) and not stored.is_known_damaged(version, file):
            thumbnail = thumbnail or service.local_url(stored, version, file)
    if not thumbnail and version.members and depth:
        thumbnail = _member(service, version.members[0], depth - 1).thumbnail
    title = [*titles_in(version.metadata), main.name if main else ""][0]
    kind = (
        main.mime_type if main else f"{len(version.members):,} members" if version.members else ""
    )
    return Member(member_id, title, thumbnail, kind, version.metadata.get("access") == "restricted")


def _as_json(service: Service, stored: StoredObject, version: Version) -> Response:
    host, record, checks = service.settings.host, plain(version), None
    with suppress(UnknownError), service.view(records_only=True) as (database, gap):
        checks = None if gap else history.checks_of(database, stored.address)
    record["files"] = [
        vars(file) | {"url": url_of(host, stored.address, file.path, version.number)}
        for file in version.files
    ]
    record["version"] = record.pop("number")
    record["versions"] = [
        {
            "version": each.number,
            "created": each.created,
            "author": each.author,
            "message": each.message,
            "withdrawn": each.withdrawn,
        }
        for each in stored.history()
    ]
    record["events"] = list(map(asdict, events_of(stored, checks or [])))
    record["events_complete"] = checks is not None
    response = jsonify(record)
    if original := with_role(version, ORIGINAL):
        response.set_etag(original.sha256)
    return response
