"""What a writer does around its call to Fedora: check first, mark dirty, and note the answer."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

from filestore import times
from filestore.bag.record import File
from filestore.errors import FilestoreError, GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.reconcile import flags, marks
from filestore.reconcile.comparison import compare
from filestore.reconcile.files import FilePlan, name_and_type
from filestore.reconcile.holding import refuse_if_rebuilding
from filestore.reconcile.keepers import objects_inside, objects_keeping, resources_from
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.links import GATEWAY, FileRef, is_takedown
from filestore.reconcile.marks import CHANGE, DELETE, RESTORE, TRANSACTION_END, UPLOAD, Write
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.observation import Observation, observe_files
from filestore.reconcile.reconciler import Policy, reconcile
from filestore.reconcile.tenants import holds_objects, tenancy_of
from filestore.store import holds, witness
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.staging import Staging
from filestore.text import printable

log = logging.getLogger("filestore")
# No half is restored, and up again, within this time of a write that was checked.
_SAME_BURST_SECONDS = 1.0


def check_before_writing(linked: LinkedObject, path: FedoraPath) -> None:
    """Raise ConflictError if either half has gone back in time for this object.

    A write would hide that, by giving Fedora a later date. The caller holds no lock.
    """
    refuse_if_rebuilding(linked)
    if not holds.read(linked.root, linked.stored.address):
        writes = linked.mark().writes
        if writes and 0 <= time.time() - writes[-1].time < _SAME_BURST_SECONDS:
            return
        with suppress(NotFoundError):  # another writer is at work; the lock settles that
            if not linked.head() and not witness.may_have_gone_back(linked.root):
                return
            if _looks_current(linked, observe_files(linked), path):
                return
    with linked.lock():
        reconcile(linked)


def check_before_deposit(linked: LinkedObject) -> None:
    """Do as `check_before_writing`, for the adapter, which is about to use a version number.

    Earlier deposits that Fedora lacks are no obstacle, since the adapter registers them first.
    """
    refuse_if_rebuilding(linked)
    with linked.lock():
        observation = observe_files(linked)
        if observation.exists:
            refuse_takedown(linked)
        is_held = holds.read(linked.root, linked.stored.address)
        if is_held or not _looks_current(linked, observation, linked.owner):
            reconcile(linked)
        elif missing := [
            setback for setback in compare(linked, observation).setbacks if setback.is_deposit
        ]:
            hint = "If Fedora was restored from a backup, run `filestore-migrate recover`."
            log.warning("%s It is registered now. %s", printable(str(missing[0])), hint)


def _looks_current(linked: LinkedObject, observation: Observation, path: FedoraPath) -> bool:
    """Make a quick comparison: of the files, of the newest RDF, and of the RDF at `path`."""
    comparison = compare(linked, observation)
    if comparison.blocking or comparison.deleted:
        return False
    if witness.may_have_gone_back(linked.root):
        return False
    if observation.mark.age > 10 * _SAME_BURST_SECONDS:
        return False  # no gateway reconciled it, so Fedora may have been away
    record = records.newest_record(linked.stored) if observation.exists else None
    if not record:
        return True
    repository = LiveRepository(linked.fedora)
    newest = max(record.resources, key=lambda resource: resource.modified)
    for recorded in record.resources:
        if recorded.modified and (recorded is newest or recorded.path.key == path.key):
            present = repository.read(linked.owner.root / recorded.path.key)
            if not present or present.modified < recorded.modified:
                return False
    return True


def refuse_takedown(linked: LinkedObject) -> None:
    """Raise GoneError if a person has withdrawn the object, since an upload would undo that."""
    head = linked.head()
    if head and is_takedown(head):
        raise GoneError(
            f"{head.id} was withdrawn on {head.created[:10]}, and takes no upload."
            " `filestore revert ID` brings it back.",
            "withdrawn",
        )


def store_upload(
    linked: LinkedObject,
    staging: Staging,
    path: FedoraPath,
    describe: Callable[[FilePlan], File],
    author: str | None,
) -> FileRef:
    """Commit an upload that is in staging, and return the file for Fedora to link to.

    The caller holds the object's lock, and calls `finish_upload` with Fedora's answer. Roles that
    earlier calls have changed go into the same version.
    """
    refuse_takedown(linked)
    refuse_if_rebuilding(linked)
    observation = Observation(exists=True, binaries={}, mark=linked.mark(), has_all_binaries=False)
    with linked.halves.as_far_as_allowed():
        observation = observe_files(linked, [path])
        is_held = holds.read(linked.root, linked.stored.address)
        if is_held or not _looks_current(linked, observation, path):
            reconcile(linked)
            observation = observe_files(linked, [path])
    head = linked.head()
    number = head.number if head else 0
    linked.mark_dirty(Write(UPLOAD, path.key, author=author, after_version=number))
    plan = FilePlan(linked, observation)
    for binary in observation.binaries.values():
        plan.take(binary)
    role = plan.upload(path, describe(plan))
    # The same bytes again add no version, unless our copy of them has rotted.
    edit = plan.edit() or Edit([head.file(role=role)] if head else [], message="Uploaded")
    is_reuse = bool(head and head.withdrawn)
    edit = replace(edit, author=author, source=GATEWAY, delete_earlier=is_reuse)
    version = commit(staging, linked.stored, linked.id, [edit], number)
    return FileRef(version.number, version.file(role=role))


def finish_upload(linked: LinkedObject, path: FedoraPath, *, is_accepted: bool) -> None:
    """Note Fedora's answer to the link. If it refused, the store goes back to what Fedora has."""
    with left_to_the_background(linked):
        if is_accepted:
            linked.mark_dirty(Write(UPLOAD, path.key, is_accepted=True))
        else:
            reconcile(linked)


def reconcile_description(linked: LinkedObject | None, path: FedoraPath, before: bytes) -> None:
    """After a change to a binary's description, commit a new name or type at once."""
    if linked and linked.head():
        with left_to_the_background(linked):
            if name_and_type(linked.fedora.describe(path).description) != name_and_type(before):
                reconcile_binary(linked, path, before)


def reconcile_binary(
    linked: LinkedObject | None, path: FedoraPath, description_before: bytes = b""
) -> None:
    """After a write to one binary, commit what a reader must see at once. The lock is held.

    That is a new type or name, a restore, or a snapshot. The rest waits for the burst to end.
    """
    if linked and linked.head():
        with left_to_the_background(linked):
            observation = Observation.of_binaries(linked, path)
            policy = Policy(only_urgent=True)
            reconcile(linked, observation, policy, description_before=description_before)


def follow_tombstone(linked: LinkedObject) -> None:
    """Before a tombstone is removed, follow the deletion that it proves, if that is still to do."""
    head = linked.head()
    if head and not head.withdrawn:
        _reconcile_files(linked, follows_tombstones=True)


def mark_all_inside(halves: Halves, path: FedoraPath, author: str | None) -> None:
    """Mark the objects that keep the RDF of a tree that was copied or moved to `path`."""
    if not flags.keeps_metadata(halves.root):
        return
    for resource in resources_from(halves, path):
        for linked in objects_keeping(halves, resource.path):
            with left_to_the_background(linked):
                linked.mark_dirty(Write(CHANGE, resource.path.key, author=author))


@contextmanager
def left_to_the_background(linked: LinkedObject) -> Iterator[None]:
    """Log a failure and go on. Fedora has answered, and the sender must hear that answer."""
    try:
        yield
    except (FilestoreError, OSError) as error:
        log.error("%s is not reconciled yet. %s", printable(linked.id), printable(str(error)))


class TrackedWrite:
    """One call to Fedora that is not an upload into the store, and the objects that it concerns."""

    def __init__(self, halves: Halves, path: FedoraPath, write: Write) -> None:
        """`path` is the resource that is written; `write.key` may name its snapshot or its ACL."""
        self._halves, self._path, self._write = halves, path, write
        self._keeps_metadata = flags.keeps_metadata(halves.root)
        self.objects: list[LinkedObject] = []
        self._has_marked_inside = False

    def begin(self, *, concerns_files: bool) -> None:
        """Check each object that the write concerns, and mark it. The caller holds no lock.

        In a store without metadata, only a write that `concerns_files` matters.
        """
        halves, path, write = self._halves, self._path, self._write
        if not (self._keeps_metadata or concerns_files or write.transaction):
            return
        by_path = halves.at(layout.owner_of(path))
        # In a transaction, so that no migration relinks the object before that has ended.
        self.objects = [by_path] if by_path and (by_path.head() or write.transaction) else []
        with halves.as_far_as_allowed():
            if self._keeps_metadata:
                known = {tracked.owner for tracked in self.objects}
                self.objects += [keeper for keeper in self._keepers() if keeper.owner not in known]
            for linked in self.objects:
                check_before_writing(linked, path)
            if write.kind in (DELETE, RESTORE) and write.key == path.key:
                self._mark_all_that_it_reaches()
        for linked in self.objects:
            linked.mark_dirty(write)

    def _keepers(self) -> list[LinkedObject]:
        """Return the objects that keep the resource; for a new one, those that keep its parent."""
        halves, path = self._halves, self._path
        if holds_objects(halves.fedora.base, path):
            return []  # or else all its children would be listed for each new work
        keepers = objects_keeping(halves, path)
        if keepers or layout.pairtree_id(path) or holds_objects(halves.fedora.base, path.parent):
            return keepers
        return objects_keeping(halves, path.parent)

    def _mark_all_that_it_reaches(self) -> None:
        """Mark the objects inside what is deleted or restored, and those that point to it.

        They are listed while Fedora still has them. All are checked before any is marked.
        """
        halves = self._halves
        tracked_owners = {tracked.owner for tracked in self.objects}
        for linked in objects_inside(halves, self._path):
            if linked.owner not in tracked_owners:
                self._has_marked_inside = True
                check_before_writing(linked, linked.owner)
        if self._has_marked_inside:
            for linked in objects_inside(halves, self._path):
                linked.mark_dirty(self._write)
        if self._keeps_metadata and self._write.kind == DELETE:
            # Fedora 4 takes each triple that points to a deleted resource out of its subject.
            with suppress(NotFoundError):
                for referrer in self._referrers():
                    for linked in objects_keeping(halves, referrer):
                        linked.mark_dirty(replace(self._write, kind=CHANGE, key=referrer.key))

    def _referrers(self) -> set[FedoraPath]:
        if self._halves.fedora.look(self._path).is_binary:
            return set()
        return set(LiveRepository(self._halves.fedora).referrers(self._path))

    def accepted(
        self, headers: Mapping[str, str], made: FedoraPath | None = None, *, is_binary: bool = False
    ) -> None:
        """Note that Fedora has accepted the write, which `made` a new resource or did not."""
        modified = times.from_http_date(headers.get("Last-Modified"))
        key = made.key if made else self._write.key
        write = replace(self._write, key=key, is_accepted=True, modified=modified, time=time.time())
        new = (made or self._path).resource
        if self._keeps_metadata and not self.objects and write.kind == CHANGE:
            tenancy_of(self._halves.root.path).begin(self._halves.fedora.base, new)
            new_object = self._halves.at(layout.owner_of(new) if is_binary else new)
            self.objects = [new_object] if new_object else []
        for linked in self.objects:
            with left_to_the_background(linked):
                linked.mark_dirty(write)

    def reconcile_files(self) -> None:
        """After a deletion or a restore, bring each object's files into line at once.

        The caller holds no lock. In a transaction nothing has happened yet.
        """
        if self._write.transaction:
            return
        for linked in self.objects:
            _reconcile_files(linked)
        if not self._has_marked_inside:
            return
        for _, mark in marks.dirty(self._halves.root):
            inside = self._halves.at(mark.owner) if mark.owner else None
            if inside and inside.owner.is_inside(self._path):
                _reconcile_files(inside)


def _reconcile_files(linked: LinkedObject, *, follows_tombstones: bool = False) -> None:
    with left_to_the_background(linked), linked.lock():
        head = linked.head()
        if head and (head.files or not linked.fedora.has(linked.owner)):
            observation = observe_files(linked)
            policy = Policy(follows_tombstones=follows_tombstones, only_urgent=True)
            reconcile(linked, observation if observation.exists else None, policy)


def end_transaction(halves: Halves, name: str) -> None:
    """Reconcile each object that a transaction wrote to, now that it has ended."""
    names = {name, flags.short_hash(name)}  # release 1.1 kept only the hash
    for _, mark in marks.dirty(halves.root):
        linked = halves.at(mark.owner) if mark.owner else None
        if not linked:
            continue
        for ended in names & mark.open_transactions:
            with left_to_the_background(linked):
                linked.mark_dirty(Write(TRANSACTION_END, linked.owner.key, transaction=ended))
            _reconcile_files(linked)
