"""The pages about the whole store: the overview, search, and the list of damage."""

from dataclasses import replace
from typing import Any

from flask import Response, redirect, request, url_for
from werkzeug.exceptions import BadRequest
from werkzeug.wrappers import Response as BaseResponse

from filestore.errors import InputError
from filestore.inventory import health, overview, search
from filestore.inventory.search import Found, Query
from filestore.inventory.tables import Database
from filestore.store.lookup import locate
from filestore.web.objects import show_object
from filestore.web.rendering import page
from filestore.web.service import Service, UnknownError

_ROWS = 50
_FILTERS = ("name", "digest", "type", "format", "since", "until")
_SWITCHES = ("damaged",)
_DIGEST_LENGTHS = (32, 40, 64, 96, 128)


def show_overview(service: Service) -> Response:
    values: dict[str, Any] = {"migration": service.migration()}
    try:
        with service.view() as (database, gap):
            values |= {
                "gap": gap,
                "overview": service.overview(database),
                "types": overview.by_type(database),
                "formats": overview.by_format(database),
                "growth": overview.growth(database),
                "damage": health.damage(database, 5),
            }
    except UnknownError as error:
        values["gap"] = str(error)
    return page("overview", next_step=health.next_step, **values)


def show_damage(service: Service) -> Response:
    after = request.args.get("place", ""), request.args.get("after", "")
    with service.view() as (database, gap):
        found, figures = health.damage(database, _ROWS + 1, after), service.overview(database)
    last = found[_ROWS - 1] if found[_ROWS:] else None
    further = last and url_for(".damage", place=last.place or None, after=last.address)
    return page(
        "damage",
        damage=found[:_ROWS],
        further=further,
        overview=figures,
        gap=gap,
        next_step=health.next_step,
    )


def lookup(service: Service) -> BaseResponse:
    """With an `id`, that object; otherwise a search."""
    if "id" not in request.args:
        return _search(service)
    object_id = request.args["id"]
    if not object_id.strip():
        return redirect(url_for(".overview"))
    if not locate(service.root, object_id).numbers():
        object_id = object_id.strip()
    # An id such as `..` cannot stand in a path, so it is shown here.
    if {"", ".", ".."} & set(object_id.split("/")):
        return show_object(service, object_id)
    further: dict[str, Any] = {
        name: request.args.get(name) for name in ("version", "download", "page", "files")
    }
    return redirect(url_for(".object", object_id=object_id, **further), 303)


def _search(service: Service) -> BaseResponse:
    asked = {
        name: value
        for name in ("q", *_FILTERS, *_SWITCHES)
        if (value := request.args.get(name, "").strip())
    }
    filters: dict[str, Any] = {name: asked.get(name, "") for name in _FILTERS}
    query = Query(asked.get("q", ""), **filters, damaged="damaged" in asked)
    before, after = _key("before"), _key("after")
    is_an_id = asked.keys() == {"q"} and locate(service.root, query.words).numbers()
    try:
        with service.view() as (database, gap):
            found, problem = _matches(database, query, before, after)
            choices = {"types": overview.by_type(database), "formats": overview.by_format(database)}
    except UnknownError:
        if not is_an_id:
            raise
        found = []
    if is_an_id and before is after is None and all(each.id == query.words for each in found):
        return redirect(url_for(".lookup", id=query.words), 303)
    has_more = len(found) > _ROWS
    found = found[:_ROWS] if after is None else found[-_ROWS:]
    has_newer, has_older = (has_more, True) if after is not None else (before is not None, has_more)
    kept: dict[str, Any] = asked
    return page(
        "search",
        400 if problem else 200,
        asked=asked,
        found=found,
        problem=problem,
        gap=gap,
        newer=found and has_newer and url_for(".lookup", **kept, after=found[0].key),
        older=found and has_older and url_for(".lookup", **kept, before=found[-1].key),
        **choices,
    )


def _matches(
    database: Database, query: Query, before: int | None, after: int | None
) -> tuple[list[Found], str | None]:
    """One more than a page, or what is wrong with the query. A pasted checksum is taken as one."""
    try:
        found = search.newest(database, query, _ROWS + 1, before, after)
        if not found and len(search.digest_in(query.words) or "") in _DIGEST_LENGTHS:
            as_digest = replace(query, words="", digest=query.words)
            found = search.newest(database, as_digest, _ROWS + 1, before, after)
    except InputError as error:
        return [], str(error)
    return found, None


def _key(name: str) -> int | None:
    key = request.args.get(name, type=int)
    if name in request.args and (key is None or abs(key) >= 2**63):
        raise BadRequest("There is no such page of results. Search again.")
    return key
