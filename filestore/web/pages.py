"""The pages about the whole store: the overview, collections, damage and embargoes."""

from datetime import datetime, timedelta, timezone
from typing import Any

from flask import Response, redirect, request, url_for
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as BaseResponse

from filestore.inventory import catalogue, embargoes, health, overview, safety, structure
from filestore.inventory.scope import Scope
from filestore.inventory.tables import Database
from filestore.store.lookup import locate
from filestore.web.objects import show_object
from filestore.web.rendering import fits_in_a_path, object_url, page
from filestore.web.searching import show_search
from filestore.web.service import Service, UnknownError
from filestore.web.visitors import current_visitor

_ROWS, _ON_THE_OVERVIEW = 50, 8
_EMBARGO_DAYS = 90


def show_overview(service: Service) -> Response:
    """Show the state of the store, and the way to each everyday question."""
    scope = current_visitor().scope
    last_month = datetime.now(timezone.utc).replace(day=1) - timedelta(days=1)
    values: dict[str, Any] = {"migration": service.migration(), "last_month": last_month}
    try:
        with service.view() as (database, gap):
            replicas = service.replicas(database)
            if gap:
                values["gap"] = gap
            else:
                values |= {
                    **_verdict_values(database, replicas, scope),
                    "types": overview.by_type(database, scope),
                    "formats": overview.by_format(database, scope),
                    "growth": overview.growth(database, scope),
                    "tops": _tops(database, replicas, scope, _ON_THE_OVERVIEW),
                }
            if not (gap and scope.public_only):
                values["damage"] = _damage(database, replicas, scope, 5)
    except UnknownError as error:
        values["gap"] = str(error)
    return page("overview", **values)


def _verdict_values(database: Database, replicas: safety.Replicas, scope: Scope) -> dict[str, Any]:
    """Return the template's values for the verdict on the store.

    A stranger gets no count of what is restricted, but is not told that all is well.
    """
    omits_some = scope.public_only and structure.has_restricted(database)
    return {
        "overview": overview.overview(database, replicas, scope),
        "omits_restricted": omits_some,
        "rest_is_in_doubt": omits_some and not overview.overview(database, replicas).is_well,
        "next_step": health.next_step,
    }


def _tops(
    database: Database, replicas: safety.Replicas, scope: Scope, count: int, skipped: int = 0
) -> list[tuple[structure.Whole, safety.Safety]]:
    return [
        (whole, safety.safety_of(database, whole.address, replicas, scope))
        for whole in structure.tops(database, scope, count, skipped)
    ]


def _damage(
    database: Database,
    replicas: safety.Replicas,
    scope: Scope,
    count: int,
    after: tuple[str, str] = ("", ""),
) -> list[tuple[health.Damage, str, safety.Prospect]]:
    """Return each damaged copy, with its object's title and the prospect of a repair."""
    rows = []
    for damage in health.damage(database, count, after, scope):
        holding = catalogue.holding_at(database, damage.address)
        title = holding.title.partition("\n")[0] if holding else ""
        rows.append((damage, title, safety.repair_prospect_of(database, damage, replicas)))
    return rows


def show_damage(service: Service) -> Response:
    """Show each copy that failed its last check, and whether it can be repaired."""
    scope = current_visitor().scope
    after = request.args.get("place", ""), request.args.get("after", "")
    with service.view() as (database, gap):
        replicas = service.replicas(database)
        rows = []
        if not (gap and scope.public_only):
            rows = _damage(database, replicas, scope, _ROWS + 1, after)
        values = _verdict_values(database, replicas, scope)
    last = rows[_ROWS - 1][0] if rows[_ROWS:] else None
    further = last and url_for(".damage", place=last.place or None, after=last.address)
    return page("damage", damage=rows[:_ROWS], further=further, gap=gap, **values)


def show_collections(service: Service) -> Response:
    """Show every collection, and each work that is in none, with its contents' worst state."""
    scope, number = current_visitor().scope, _page_number()
    with service.view() as (database, gap):
        replicas = service.replicas(database)
        tops = [] if gap else _tops(database, replicas, scope, _ROWS + 1, (number - 1) * _ROWS)
    return page("collections", tops=tops[:_ROWS], number=number, has_more=tops[_ROWS:], gap=gap)


def show_embargoes(service: Service) -> Response:
    """Show the embargoes that end in the next 90 days, soonest first."""
    scope, number = current_visitor().scope, _page_number()
    with service.view() as (database, gap):
        rows = embargoes.ending_within(
            database, _EMBARGO_DAYS * 86400, scope, _ROWS + 1, (number - 1) * _ROWS
        )
        omits_some = scope.public_only and structure.has_restricted(database)
    return page(
        "embargoes",
        embargoes=[] if gap and scope.public_only else rows[:_ROWS],
        days=_EMBARGO_DAYS,
        number=number,
        has_more=rows[_ROWS:],
        omits_restricted=omits_some,
        gap=gap,
    )


def _page_number() -> int:
    number = request.args.get("page", 1, type=int)
    if not 1 <= number < 10**9:
        raise NotFound("There is no such page. They run from 1.")
    return number


def lookup(service: Service) -> BaseResponse:
    """Go to the object that `id` names; without an `id`, search."""
    if "id" not in request.args:
        return show_search(service)
    object_id = request.args["id"]
    if not object_id.strip():
        return redirect(url_for(".overview"))
    if not locate(service.root, object_id).numbers():
        object_id = object_id.strip()
    if not fits_in_a_path(object_id):
        return show_object(service, object_id)
    names = ("version", "download", "page", "files", "images", "show", "preview", "sheet", "size")
    return redirect(object_url(object_id, **{name: request.args.get(name) for name in names}), 303)
