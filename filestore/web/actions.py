"""Starting a check or a repair from a form, and the pages that show how it goes."""

from flask import Response, redirect, request, url_for
from werkzeug.exceptions import BadRequest, NotFound
from werkzeug.wrappers import Response as BaseResponse

from filestore.inventory import catalogue, tasks
from filestore.store.lookup import locate
from filestore.web.rendering import page
from filestore.web.service import Service
from filestore.web.visitors import credential_needed, current_visitor, require_writers_form

_REFRESH_SECONDS = 2


def start_task(service: Service) -> BaseResponse:
    """Start the task that a writer's form asks for, and redirect to its progress."""
    agent = require_writers_form()
    action, object_id = request.form.get("action", ""), request.form.get("id") or None
    if action not in (tasks.CHECK, tasks.REPAIR):
        raise BadRequest(f"The action must be {tasks.CHECK} or {tasks.REPAIR}.")
    if object_id:
        stored = locate(service.root, object_id)
        stored.refuse_if_purged()
        if not (stored.numbers() or _is_in_the_index(service, object_id)):
            raise NotFound("There is no such object. Check the id.")
    elif action == tasks.CHECK:
        raise BadRequest("A check needs an object's id. `filestore audit` checks the whole store.")
    task = tasks.start(service.settings, service.root, action, object_id, agent)
    return redirect(url_for(".tasks", name=task.name), 303)


def show_tasks(service: Service) -> Response:
    """Show the task that `name` asks for, or else the list of all."""
    if not current_visitor().sees_restricted:
        raise credential_needed("The record of checks and repairs is not public.")
    service.identify()
    if "name" not in request.args:
        return page("tasks", tasks=tasks.recent(service.root))
    task = tasks.read(service.root, request.args["name"])
    if not task:
        raise NotFound("There is no such task. Its checks are among each object's events.")
    is_refreshing = not task.is_over and "still" not in request.args
    response = page("task", task=task, is_refreshing=is_refreshing)
    if is_refreshing:
        response.headers["Refresh"] = str(_REFRESH_SECONDS)
    return response


def _is_in_the_index(service: Service, object_id: str) -> bool:
    with service.view() as (database, _):
        return bool(catalogue.holding_at(database, locate(service.root, object_id).address))
