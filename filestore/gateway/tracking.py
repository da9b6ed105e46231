"""Telling the reconciler of each write that the gateway passes on."""

from filestore.fedora.paths import FedoraPath
from filestore.gateway.context import RequestContext, described_binary
from filestore.gateway.targets import Part, target_of
from filestore.gateway.upstream import Reply
from filestore.http.messages import Response
from filestore.reconcile.marks import CHANGE, DELETE, Write
from filestore.reconcile.writes import TrackedWrite, follow_tombstone


def begin(
    context: RequestContext, kind: str, *, concerns_files: bool, at: FedoraPath | None = None
) -> TrackedWrite:
    """Check and mark the objects that this request writes. Call it before taking any lock.

    `at` is the snapshot or access list that is written, if it is not the target itself.
    """
    _ = context.stored  # looking the object up raises if its container is read-only
    path = context.target.path
    write = Write(kind, (at or path).key, author=context.author, transaction=context.transaction)
    tracked = TrackedWrite(context.halves, path, write)
    tracked.begin(concerns_files=concerns_files)
    return tracked


def note_reply(context: RequestContext, tracked: TrackedWrite, reply: Reply) -> bool:
    """Add Fedora's acceptance of a write to its marks. Returns whether it was accepted."""
    if reply.status >= 300:
        return False
    created = None
    if reply.status == 201 and context.request.method == "POST" and "Location" in reply.headers:
        target = target_of(FedoraPath.listed(reply.headers["Location"]))
        created = target.path / "fcr:versions" / target.label if target.label else target.path
    tracked.accepted(reply.headers, created, is_binary=bool(described_binary(reply)))
    for linked in tracked.objects:
        context.gateway.reconciler.borrow_credentials(linked)
    return True


def pass_on(context: RequestContext) -> Response:
    """Pass a request on unchanged, and mark whatever it writes.

    Snapshots are not marked here: `snapshots.py` handles those that the store must record.
    """
    request, target = context.request, context.target
    if request.is_read:
        with context.lock_object(shared=True):
            return context.send().relayed()
    tracked = None
    if target.part is not Part.SNAPSHOTS and not target.label:
        tracked = _begin_plain_write(context)

    def after(reply: Reply) -> None:
        if tracked:
            note_reply(context, tracked, reply)

    staging = context.gateway.root.staging
    return context.pass_write_on(staging, lambda: context.lock_object(shared=True), after)


def _begin_plain_write(context: RequestContext) -> TrackedWrite | None:
    path, service = context.target.path, context.target.content.service
    is_delete = context.request.method == "DELETE"
    if service == ("fcr:acl",):
        kind = DELETE if is_delete else CHANGE
        return begin(context, kind, concerns_files=False, at=path / "fcr:acl")
    if service == ("fcr:tombstone",):
        # The tombstone may be the only evidence of a deletion that bypassed the gateway, so the
        # deletion is applied to the store before the tombstone goes.
        if linked := context.linked:
            follow_tombstone(linked)
        return None
    if service or is_delete:
        return None  # a service of Fedora's own, or a DELETE that it is going to refuse
    linked = context.linked
    is_a_file = bool(linked and path in linked.files_by_binary(linked.head()))
    return begin(context, CHANGE, concerns_files=is_a_file)
