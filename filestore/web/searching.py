"""The search page, and the same search as a spreadsheet."""

from dataclasses import replace
from typing import Any

from flask import redirect, request, url_for
from werkzeug.exceptions import BadRequest
from werkzeug.wrappers import Response

from filestore.errors import InputError
from filestore.inventory import overview, search, structure
from filestore.inventory.search import Found, Query
from filestore.inventory.tables import Database
from filestore.store.lookup import locate
from filestore.web import attachments
from filestore.web.objects import refuse_if_restricted
from filestore.web.rendering import page
from filestore.web.service import Service, UnknownError
from filestore.web.visitors import current_visitor

_ROWS, _CHOICES = 50, 200
_FILTERS = (
    "name",
    "digest",
    "type",
    "format",
    "since",
    "until",
    "access",
    "fixity",
    "embargo_ends",
)
_DIGEST_LENGTHS = (32, 40, 64, 96, 128)


def show_search(service: Service) -> Response:
    """Show a page of matches, or send all of them as CSV.

    An id that matches nothing else leads straight to its object.
    """
    asked: dict[str, Any] = {
        name: value
        for name in ("q", *_FILTERS, "collection", "damaged", "all_versions")
        if (value := request.args.get(name, "").strip())
    }
    query = _query_for(service, asked)
    scope = current_visitor().scope
    if "download" in request.args:
        return _as_csv(service, query)
    before, after = _key("before"), _key("after")
    is_an_id = asked.keys() == {"q"} and locate(service.root, query.words).numbers()
    try:
        with service.view() as (database, gap):
            matches, problem = _matches(database, query, before, after)
            choices: dict[str, Any] = {
                "types": overview.by_type(database, scope),
                "formats": overview.by_format(database, scope),
                "collections": structure.tops(database, scope, _CHOICES),
            }
    except UnknownError:
        if not is_an_id:
            raise
        matches, gap = [], None
    if gap and scope.public_only:  # the work that restricts a match may not have been read yet
        matches, choices = [], {}
    if is_an_id and before is after is None and all(match.id == query.words for match in matches):
        return redirect(url_for(".lookup", id=query.words), 303)
    has_more = len(matches) > _ROWS
    matches = matches[:_ROWS] if after is None else matches[-_ROWS:]
    if after is not None:
        has_newer, has_older = has_more, True
    else:
        has_newer, has_older = before is not None, has_more
    return page(
        "search",
        400 if problem else 200,
        asked=asked,
        found=matches,
        problem=problem,
        gap=gap,
        newer=matches and has_newer and url_for(".lookup", **asked, after=matches[0].key),
        older=matches and has_older and url_for(".lookup", **asked, before=matches[-1].key),
        **choices,
    )


def _query_for(service: Service, asked: dict[str, Any]) -> Query:
    scope = current_visitor().scope
    if "collection" in asked:
        collection = locate(service.root, asked["collection"])
        refuse_if_restricted(service, collection, None)
        scope = replace(scope, within=collection.address)
    return Query(
        asked.get("q", ""),
        **{name: asked[name] for name in _FILTERS if name in asked},
        damaged="damaged" in asked,
        # That takes in what was withdrawn or deleted.
        all_versions="all_versions" in asked and not scope.public_only,
        scope=scope,
    )


def _as_csv(service: Service, query: Query) -> Response:
    if request.args["download"] != "csv":
        raise BadRequest("A search can be downloaded only as csv.")
    with service.view() as (database, _):
        try:
            query, problem = _as_meant(database, query), None
        except InputError as error:
            problem = str(error)
    if problem:
        raise BadRequest(problem)
    return attachments.send_csv(service, query)


def _as_meant(database: Database, query: Query) -> Query:
    """Turn a search for a pasted checksum into one by digest, unless it matches as a word."""
    has_matches = search.newest(database, query, 1, None, None)
    if not has_matches and len(search.digest_in(query.words) or "") in _DIGEST_LENGTHS:
        return replace(query, words="", digest=query.words)
    return query


def _matches(
    database: Database, query: Query, before: int | None, after: int | None
) -> tuple[list[Found], str | None]:
    """Return a page of matches plus one, and what is wrong with the query, if anything."""
    try:
        meant = _as_meant(database, query) if search.digest_in(query.words) else query
        return search.newest(database, meant, _ROWS + 1, before, after), None
    except InputError as error:
        return [], str(error)


def _key(name: str) -> int | None:
    """Return the paging key in the parameter `name`, or None."""
    key = request.args.get(name, type=int)
    if name in request.args and (key is None or abs(key) >= 2**63):
        raise BadRequest("There is no such page of results. Search again.")
    return key
