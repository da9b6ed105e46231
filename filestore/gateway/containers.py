"""Writes that reach all that lies inside a resource: DELETE, MOVE, COPY and a restore."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from flask import Response, request

from filestore.digests import CHUNK
from filestore.errors import NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.gateway import permission
from filestore.gateway.visits import Visit, linked_url
from filestore.linking import gateways
from filestore.linking.links import follow
from filestore.linking.relink import put_bytes_back


def change_all_inside(visit: Visit) -> Response:
    """Pass it on. Then each object that it reached follows Fedora, if need be by its withdrawal."""
    before = visit.ask("HEAD", visit.target.content.resource)
    if before.status in (401, 404, 410):
        return visit.pass_on()
    with _objects_inside(visit), visit.turn():
        deleted = follow(visit.stored, linked_url(before)) if visit.stored else None
        reply = visit.write_and_follow(visit.send, lambda: visit.follower.follow_all(deleted))
        return visit.relay(reply)


def move_or_copy(visit: Visit) -> Response:
    """A link is only served under its own object, so the bytes go back to travel with the rest."""
    destination = urlsplit(request.headers.get("Destination", "")).path
    there = visit.at(visit.fedora.requested(destination))
    is_possible = (
        there.target.path.is_inside(visit.fedora.base.root)
        and visit.ask("HEAD", visit.target.content).status < 400
        and visit.ask("HEAD", there.target.content).status == 404
    )
    if not is_possible:
        return visit.pass_on()
    if not there.transaction and (refusal := permission.refusal(there, "PUT")):
        return visit.relay(refusal)
    for each in _stored_at_or_below(visit):
        assert each.stored
        with each.turn():
            put_bytes_back(each.fedora, each.site.root, each.stored, each.owner)
    return change_all_inside(visit) if request.method == "MOVE" else visit.pass_on()


def _stored_at_or_below(visit: Visit) -> Iterator[Visit]:
    if visit.is_stored:
        yield visit
    yield from _stored_below(visit, visit.target.path)


def _stored_below(visit: Visit, container: FedoraPath) -> Iterator[Visit]:
    """Other objects than the container's own. One with several binaries may come again."""
    with suppress(NotFoundError):
        is_binary = visit.fedora.look(container).is_binary
        for path in () if is_binary else visit.fedora.children(container):
            child = visit.at(path)
            if child.owner != visit.owner and child.is_stored:
                yield child
            yield from _stored_below(child if child.is_stored else visit, path)


@contextmanager
def _objects_inside(visit: Visit) -> Iterator[None]:
    """They are listed and marked while Fedora still has them, and each then takes its own turn."""
    root = visit.site.root
    with tempfile.SpooledTemporaryFile(CHUNK, "w+", encoding="utf-8") as owners:
        for each in _stored_below(visit, visit.target.path):
            assert each.stored
            if visit.transaction:
                gateways.note_transaction(root, each.stored, each.owner, visit.transaction)
            else:
                gateways.mark_unsettled(root, each.stored, each.owner)
                owners.write(f"{each.owner}\n")
        yield
        owners.seek(0)
        for line in owners:
            settle(visit.at(FedoraPath.listed(line.rstrip("\n"))))


def settle(visit: Visit) -> None:
    if visit.is_stored:
        with visit.turn():
            visit.follower.follow_all()
