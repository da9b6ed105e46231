"""Asking Fedora whether it would take an upload, before a byte of it is read."""

from functools import partial

from filestore.fedora.paths import FedoraPath
from filestore.gateway.context import RequestContext
from filestore.gateway.upstream import Reply
from filestore.http.messages import READ_METHODS, Changes


def refusal(context: RequestContext, method: str, changes: Changes | None = None) -> Reply | None:
    """Return Fedora's refusal of this client's upload, or None if it would take it.

    Nothing is changed in Fedora. This may wait for a path that someone else has locked, so call
    it before the object is locked.
    """
    return context.fedora.try_upload(
        partial(_call, context, changes or {}), method, context.target.content
    )


def failed_condition(context: RequestContext, changes: Changes) -> Reply | None:
    """Return Fedora's refusal of a PUT, if the request's conditions do not hold now."""
    headers = context.request.headers.changed(changes)
    return context.fedora.try_conditions(
        partial(_call, context, changes), context.target.content, headers
    )


def wait_for_binary(context: RequestContext) -> None:
    """Wait while an upload that went around the gateway has the target locked."""
    context.fedora.wait_for_binary(partial(_call, context, {}), context.target.content)


def _call(
    context: RequestContext, changes: Changes, method: str, path: FedoraPath, further: Changes
) -> Reply:
    if method in READ_METHODS:
        return context.caller.call(method, str(path), {**changes, **further})
    lock = context.fedora.http.write_lock
    return context.caller.call(method, str(path), {**changes, **further}, b"", lock)
