"""Writes that reach all that lies inside a resource: DELETE, MOVE, COPY and a restore."""

from urllib.parse import urlsplit

from filestore.gateway import permission, tracking
from filestore.gateway.bodies import whole_body
from filestore.gateway.context import UNCONDITIONAL, RequestContext
from filestore.http.messages import Response
from filestore.reconcile.keepers import objects_inside
from filestore.reconcile.marks import CHANGE, DELETE, RESTORE
from filestore.reconcile.relinking.relink import finish_relinking, put_bytes_back
from filestore.reconcile.writes import check_before_writing, mark_all_inside


def change_all_inside(context: RequestContext) -> Response:
    """Pass on a DELETE, a MOVE or a container's restore, and reconcile each object it reaches."""
    body, status = (
        whole_body(context.request),
        context.ask("HEAD", context.target.content.resource).status,
    )
    if status in (401, 404, 410):
        return context.send(body=body).relayed()
    kind = RESTORE if context.request.method == "PATCH" else DELETE
    if context.transaction and status < 400 and not context.fedora.has(context.target.path):
        kind = CHANGE  # the transaction made it, so nothing that the store knows is deleted
    tracked = tracking.begin(context, kind, concerns_files=True)
    with context.lock_object():
        reply = context.send(body=body)
        is_accepted = tracking.note_reply(context, tracked, reply)
    if is_accepted:
        tracked.reconcile_files()
    return reply.relayed()


def move_or_copy(context: RequestContext) -> Response:
    """Answer a MOVE or COPY. The bytes go back into Fedora first, since a link cannot travel."""
    destination = urlsplit(context.request.headers.text("Destination")).path
    there = context.at(context.fedora.requested(destination))
    is_possible = (
        there.target.path.is_inside(context.fedora.base.root)
        and context.ask("HEAD", context.target.content).status < 400
        and context.ask("HEAD", there.target.content).status == 404
    )
    if not is_possible:
        return tracking.pass_on(context)
    if not there.transaction and (refusal := permission.refusal(there, "PUT", UNCONDITIONAL)):
        return refusal.relayed()
    halves = context.halves
    for inside in objects_inside(halves, context.target.path):
        check_before_writing(inside, inside.owner)
        with inside.lock():
            finish_relinking(halves.fedora, halves.root, inside.stored, inside.owner, halves.host)
            put_bytes_back(halves.fedora, halves.root, inside.stored, inside.owner)
    is_move = context.request.method == "MOVE"
    response = change_all_inside(context) if is_move else tracking.pass_on(context)
    if response.status < 300:
        mark_all_inside(halves, there.target.path, context.author)
    return response
