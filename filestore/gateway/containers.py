"""Writes that reach all that lies inside a resource: DELETE, MOVE, COPY and a restore."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from urllib.parse import urlsplit

from filestore.digests import CHUNK
from filestore.errors import FedoraError, NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.gateway import permission
from filestore.gateway.bodies import whole_body
from filestore.gateway.context import UNCONDITIONAL, RequestContext, is_refusal, linked_url
from filestore.http.messages import Response
from filestore.linking import gateways
from filestore.linking.links import follow
from filestore.linking.relink import put_bytes_back


def change_all_inside(context: RequestContext) -> Response:
    """Pass a write on, and have each object that it reached follow Fedora or be withdrawn."""
    before = context.ask("HEAD", context.target.content.resource)
    if before.status in (401, 404, 410):
        return context.pass_on()
    write = partial(context.send, body=whole_body(context.request))
    with _objects_inside(context), context.lock_object():
        deleted = follow(context.stored, linked_url(before)) if context.stored else None
        reply = context.write_and_follow(write, lambda: context.follower.follow_all(deleted))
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
        return context.pass_on()
    if not there.transaction and (refusal := permission.refusal(there, "PUT", UNCONDITIONAL)):
        return refusal.relayed()
    for inside in _stored_at_or_below(context):
        assert inside.stored
        with inside.lock_object():
            put_bytes_back(inside.fedora, inside.gateway.root, inside.stored, inside.owner)
    return change_all_inside(context) if context.request.method == "MOVE" else context.pass_on()


def _stored_at_or_below(context: RequestContext) -> Iterator[RequestContext]:
    if context.is_stored:
        yield context
    yield from _stored_below(context, context.target.path)


def _stored_below(context: RequestContext, container: FedoraPath) -> Iterator[RequestContext]:
    """Other objects than the container's own. One with several binaries may come again."""
    try:
        is_binary = context.fedora.look(container).is_binary
        for path in () if is_binary else context.fedora.children(container):
            child = context.at(path)
            if child.owner != context.owner and child.is_stored:
                yield child
            yield from _stored_below(child if child.is_stored else context, path)
    except NotFoundError:
        pass
    except FedoraError as error:
        # With no FEDORA_USER we read as the client. Fedora alone judges what that may write.
        if context.gateway.settings.fedora_auth or not is_refusal(error):
            raise


@contextmanager
def _objects_inside(context: RequestContext) -> Iterator[None]:
    """Mark the objects inside the target while Fedora has them, and catch each up afterwards."""
    root = context.gateway.root
    with tempfile.SpooledTemporaryFile(CHUNK, "w+", encoding="utf-8") as owners:
        for inside in _stored_below(context, context.target.path):
            assert inside.stored
            if context.transaction:
                gateways.note_transaction(root, inside.stored, inside.owner, context.transaction)
            else:
                gateways.mark_unsettled(root, inside.stored, inside.owner)
                owners.write(f"{inside.owner}\n")
        yield
        owners.seek(0)
        for line in owners:
            catch_up(context.at(FedoraPath.listed(line.rstrip("\n"))))


def catch_up(context: RequestContext) -> None:
    """Bring a dirty object into line with Fedora."""
    if context.is_stored:
        with context.after_write(), context.lock_object():
            context.follower.follow_all()
