"""The end of a transaction. Its writes reach the store only when it ends."""

from filestore.gateway.bodies import whole_body
from filestore.gateway.context import RequestContext
from filestore.http.messages import Response
from filestore.reconcile.writes import end_transaction


def transaction_to_end(context: RequestContext) -> str | None:
    """Return the name of the transaction that this request commits or rolls back, if any."""
    method = context.request.method
    if context.request.is_read:
        return None
    service = context.target.content.service
    if service[:1] != ("fcr:tx",) or len(service) < 2:
        return None
    # Fedora 4 ends one by a POST inside it; Fedora 6 by a PUT or DELETE of the transaction.
    if context.target.transaction:
        return context.target.transaction if method == "POST" else None
    return service[1] if method in ("PUT", "DELETE") else None


def end(context: RequestContext, name: str) -> Response:
    """Commit or roll back a transaction, and reconcile each object that it wrote to."""
    reply = context.send(body=whole_body(context.request))
    # A failed commit ends it too. The reconciler reads Fedora, so it sees only what was committed.
    if reply.status not in (401, 403):
        end_transaction(context.halves, name)
    return reply.relayed()
