"""Answering while the store is not mounted. What needs no file of ours goes on working."""

from contextlib import nullcontext, suppress

from filestore.errors import FilestoreError, NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.gateway import descriptions, uploads
from filestore.gateway.context import RequestContext, linked_url
from filestore.gateway.targets import Part
from filestore.http.messages import Response
from filestore.reconcile.links import is_into


def answer(context: RequestContext, store_error: FilestoreError) -> Response:
    """Pass the request on, or raise `store_error` if it concerns a file in the store."""
    if _needs_store(context):
        raise store_error
    if context.request.is_read:
        return context.send().relayed()
    return context.pass_write_on(None, nullcontext)


def _needs_store(context: RequestContext) -> bool:
    request, target = context.request, context.target
    if request.method == "OPTIONS" or not target.path.names:
        return False
    if target.part == Part.CONTENT and uploads.is_for_the_store(context):
        return True
    reply = context.ask("HEAD", target.content)
    if _is_ours(context, linked_url(reply)):
        return True
    is_restore = request.method == "PATCH" and bool(target.label)
    reaches_inside = request.method in ("DELETE", "MOVE", "COPY") or is_restore
    if reply.status < 400 and (reaches_inside or descriptions.embeds(request)):
        return target.part != Part.OTHER and _holds_a_link(context, target.path)
    return False


def _is_ours(context: RequestContext, url: str | None) -> bool:
    stored = context.gateway.locate(context.owner)
    is_at_our_host = (url or "").startswith(f"{context.gateway.settings.host}/")
    return is_at_our_host or bool(stored and is_into(stored, url))


def _holds_a_link(context: RequestContext, path: FedoraPath) -> bool:
    """Whether the resource at `path`, or any inside it, links to the store."""
    with suppress(NotFoundError):
        resource = context.fedora.look(path)
        if resource.is_binary:
            return _is_ours(context.at(path), resource.redirect)
        return any(_holds_a_link(context, child) for child in context.fedora.children(path))
    return False
