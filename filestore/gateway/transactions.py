"""The end of a transaction. Until then the store follows none of its writes."""

from flask import Response, request

from filestore.gateway.containers import settle
from filestore.gateway.visits import Visit
from filestore.linking import gateways


def ended_transaction(visit: Visit) -> str | None:
    """The transaction that this request commits or rolls back."""
    service = visit.target.content.service
    if service[:1] != ("fcr:tx",) or len(service) < 2:
        return None
    if visit.target.transaction:
        return visit.target.transaction if request.method == "POST" else None
    return service[1] if request.method in ("PUT", "DELETE") else None


def end(visit: Visit, name: str) -> Response:
    root = visit.site.root
    written = [visit.at(owner) for owner in gateways.written_in(root, name)]
    for each in written:
        if each.stored and each.is_stored:
            gateways.mark_unsettled(root, each.stored, each.owner)
    reply = visit.send()
    answer = visit.relay(reply)
    if reply.status not in (401, 403):
        gateways.forget_transaction(root, name)
    for each in written:
        settle(each)
    return answer
