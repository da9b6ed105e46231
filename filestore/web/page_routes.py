"""The routes that only the pages use."""

from collections.abc import Callable
from functools import partial
from typing import Any

from flask import Blueprint, redirect, request, url_for
from werkzeug.wrappers import Response

from filestore.web import actions, attachments, pages, visitors
from filestore.web.access import Guard
from filestore.web.service import Service


def add_page_routes(blueprint: Blueprint, service: Service, guard: Guard, prefix: str) -> None:
    """Add the routes to the blueprint, each behind the guard."""
    blueprint.before_request(partial(visitors.attach_guard, guard, service.settings))

    def add(path: str, name: str, view: Callable[[Service], Any], method: str = "GET") -> None:
        def guarded() -> Any:
            guard.check_read(request, None)
            return view(service)

        blueprint.add_url_rule(f"{prefix}{path}", name, guarded, methods=[method])

    add("/collections", "collections", pages.show_collections)
    add("/embargoes", "embargoes", pages.show_embargoes)
    add("/report", "report", attachments.send_report)
    add("/tasks", "tasks", actions.show_tasks)
    add("/tasks", "start_task", actions.start_task, "POST")
    add("/sign-in", "sign_in", _sign_in)


def _sign_in(service: Service) -> Response:
    """Make a browser ask for a credential, which it then sends with every page."""
    visitor = visitors.current_visitor()
    if not visitor.sees_restricted:
        raise visitors.credential_needed("You are not signed in.")
    if visitor.can_sign_in:
        raise visitors.credential_needed("You may only read.")
    return redirect(url_for(".overview"))
