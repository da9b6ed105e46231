"""The end of a transaction. Until then the store follows none of its writes."""

from filestore.gateway.bodies import whole_body
from filestore.gateway.context import RequestContext
from filestore.http.messages import Response
from filestore.reconcile.writes import end_transaction


def ended_transaction(context: RequestContext) -> str | None:
    """Return the name of the transaction that this request commits or rolls back, if any."""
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
    """Commit or roll back a transaction, and reconcile each object that it wrote to."""
    reply = context.send(body=whole_body(context.request))
    if reply.status not in (401, 403):
        end_transaction(context.halves, name)
    return reply.relayed()
