"""The end of a transaction. Until then the store follows none of its writes."""

from filestore.gateway.bodies import whole_body
from filestore.gateway.containers import catch_up
from filestore.gateway.context import RequestContext
from filestore.http.messages import Response
from filestore.linking import gateways


def ended_transaction(context: RequestContext) -> str | None:
    """The name of the transaction that this request commits or rolls back, if any."""
    method = context.request.method
    if context.request.is_read:
        return None
    service = context.target.content.service
    if service[:1] != ("fcr:tx",) or len(service) < 2:
        return None
    if context.target.transaction:
        return context.target.transaction if method == "POST" else None
    return service[1] if method in ("PUT", "DELETE") else None


def end(context: RequestContext, name: str) -> Response:
    """Commit or roll back a transaction, and have each object that it wrote to follow."""
    root, body = context.gateway.root, whole_body(context.request)
    written = [context.at(owner) for owner in gateways.written_in(root, name)]
    for changed in written:
        if changed.stored and changed.is_stored:
            gateways.mark_unsettled(root, changed.stored, changed.owner)
    reply = context.send(body=body)
    if reply.status not in (401, 403):
        gateways.forget_transaction(root, name)
    for changed in written:
        catch_up(changed)
    return reply.relayed()
