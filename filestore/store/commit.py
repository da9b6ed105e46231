"""The commit: versions are built in staging, synced, and made visible by one rename each.

Both ends of the rename and the moved directory are synced, since ext4 with no journal needs all
three. The top-level bag is brought forward last; after a crash, the next write or audit does that.
An error after the rename leaves the new version whole, and a retry adds no other. Readers take no
lock, and go by `versions/`.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

from filestore.bag import tags
from filestore.bag.deletions import DELETED, Deletions
from filestore.bag.record import Version
from filestore.bag.tags import Bag
from filestore.errors import ConflictError, DamageError, storage_errors
from filestore.fs import disk
from filestore.store import holds, sharing, top_level
from filestore.store.edits import Edit, adds_nothing, apply
from filestore.store.objects import REPAIR_HINT, StoredObject, read_deletions
from filestore.store.root import Root
from filestore.store.staging import Staging


def commit(
    staging: Staging,
    stored: StoredObject,
    object_id: str,
    edits: Sequence[Edit],
    expected_version: int | None = None,
) -> Version:
    """Apply each edit as a new version, under the object's lock, and return the newest.

    On return all of it survives a power cut. After an error or a kill, the object is as it
    was, or has some of the new versions, each of them whole.
    """
    with storage_errors(f"write {object_id}"), staging.root.lock(stored.address):
        head = stored.head()
        check_head(head, object_id, expected_version)
        draft = Draft(staging, stored, head)
        newest = draft.build(object_id, edits)
        if head is None:
            draft.finish_new_object()
            publish_object(staging, draft.directory, stored)
        elif draft.numbers:
            publish_versions(staging, draft.directory, stored, draft.numbers)
        else:
            # An earlier call may have died before it synced, or before it finished the top.
            version = stored.bag_directory(newest.number)
            disk.sync([*_arrival_of(staging.root, stored), os.path.dirname(version), version])
            if top_level.is_behind(stored, head.tag_manifest):
                top_level.bring_forward(staging, stored, newest.number)
        return newest


def check_head(head: Bag | None, object_id: str, expected_version: int | None) -> None:
    """Raise ConflictError if `head` is not the expected version, or is another object's."""
    number = head.version.number if head else 0
    if expected_version not in (None, number):
        raise ConflictError(
            f"{object_id} is at version {number}, not {expected_version} as expected."
            " Read it again, then retry the change."
        )
    if head and head.version.id != object_id:
        raise ConflictError(
            f"{object_id} would share a directory with {head.version.id}."
            " Keep the store on a filesystem that tells upper case from lower."
        )


def create_pair_tree(root: Root, stored: StoredObject) -> list[str]:
    """Make the pair tree that leads to an object. Returns what must be synced before it arrives."""
    root.make_directories(os.path.dirname(stored.directory))
    return stored.parents()


def publish_object(staging: Staging, staged: str, stored: StoredObject) -> None:
    """Make a new object appear, whole or not at all, and survive a power cut."""
    if os.path.isdir(stored.directory) and os.listdir(stored.directory):
        raise DamageError(f"{stored.id} has a directory but no versions. {REPAIR_HINT}")
    with staging.logging_change([stored.address]):
        staging.sync(create_pair_tree(staging.root, stored))
        staging.move(staged, stored.directory)
        disk.sync(disk.rename_sync_paths(staged, stored.directory))


def stage_new_object(
    staging: Staging, stored: StoredObject, object_id: str, edits: Sequence[Edit]
) -> tuple[str, Version]:
    """Build a whole object for `publish_objects`. Return its directory and its newest version."""
    draft = Draft(staging, stored, None)
    with storage_errors(f"write {object_id}"):
        try:
            version = draft.build(object_id, edits)
            draft.finish_new_object()
        except BaseException:
            staging.abandon(draft.directory)
            raise
    return draft.directory, version


def publish_objects(staging: Staging, staged: Mapping[str, StoredObject]) -> list[str]:
    """Make many new objects appear, with two syncs for all. It takes each one's lock.

    Returns the staged directories that are left because another writer made the object first.
    """
    root = staging.root
    moved = set()
    unpublished = []
    with staging.logging_change([stored.address for stored in staged.values()]):
        staging.sync(
            {path for stored in staged.values() for path in create_pair_tree(root, stored)}
        )
        for directory, stored in staged.items():
            with root.lock(stored.address):
                disk.refresh(os.path.dirname(stored.directory))
                if disk.exists(stored.directory):
                    unpublished.append(directory)
                else:
                    staging.move(directory, stored.directory)
                    moved |= disk.rename_sync_paths(directory, stored.directory)
        staging.sync(moved)
    return unpublished


def _arrival_of(root: Root, stored: StoredObject) -> set[str]:
    """Return the directories that the object's creator left unsynced, if it died early."""
    return disk.rename_sync_paths(f"{root.staging}/", stored.directory)


def publish_versions(
    staging: Staging, staged: str, stored: StoredObject, numbers: Sequence[int]
) -> None:
    """Add staged versions to an object that exists, and bring its top-level bag forward."""
    with staging.logging_change([stored.address]):
        staging.sync(_arrival_of(staging.root, stored))
        for number in numbers:
            ends = f"{staged}/versions/{number}", stored.bag_directory(number)
            staging.move(*ends)
            disk.sync(disk.rename_sync_paths(*ends))
        top_level.bring_forward(staging, stored, stored.newest_number())


class Draft:
    """New versions of one object, laid out in staging as `versions/N`."""

    def __init__(self, staging: Staging, stored: StoredObject, head: Bag | None) -> None:
        self._staging = staging
        self._stored = stored
        self._head = head
        self.directory = staging.new_path()
        self.numbers: list[int] = []
        self._staged: list[Version] = []
        self._paths: list[str] = []
        # Where a good copy of each content lies, and the contents that the object lacked.
        self._copies: dict[str, str] = {}
        self._fresh: set[str] = set()

    def build(self, object_id: str, edits: Sequence[Edit]) -> Version:
        """Stage a version for each edit that changes anything, and return the newest."""
        head = self._head
        directory = ""
        number = head.version.number if head else 0
        self._stored.refuse_if_known_missing(number)
        # A withdrawal has no files, so no link can come to mean other bytes by it.
        if not all(edit.withdraw or holds.is_recovery(edit.source) for edit in edits):
            holds.refuse_lost_number(self._staging.root, self._stored.address, number + 1)
        if head:
            directory = self._stored.bag_directory(head.version.number)
            digests = {file.sha256 for edit in edits for file in edit.put}
            root, newest = self._staging.root, head.version.number
            self._copies = sharing.find_intact(root, self._stored, newest, digests)
            self._fresh = digests - self._copies.keys()
        for edit in edits:
            if head:
                edit = self._with_deletions(edit, head.version, directory)
            version = apply(edit, object_id, head)
            if head and self._is_needless(edit, version, head.version):
                continue
            head, directory = self._write(edit, version, directory)
        assert head, "a commit has at least one edit"
        return head.version

    def _with_deletions(self, edit: Edit, before: Version, directory: str) -> Edit:
        """Return the edit with a tag file that lists earlier deletions and its own."""
        if not edit.is_revert:
            deletions = read_deletions(directory, before)
        elif DELETED in edit.tag_files:
            deletions = Deletions.load(edit.tag_files[DELETED])
        else:
            deletions = Deletions()
        is_bare = not before.files and before.tag_files.keys() == {DELETED}
        # An edit that is repeated finds nothing more to delete, and so adds no version.
        if edit.delete_earlier and not (is_bare and deletions.through == before.number - 1):
            deletions = Deletions(through=before.number)
        if edit.delete:
            deletions = deletions.adding(chain(self._stored.history(), self._staged), edit.delete)
        if not deletions:
            return edit
        return replace(edit, tag_files=edit.tag_files | {DELETED: deletions.dump()})

    def _is_needless(self, edit: Edit, version: Version, before: Version) -> bool:
        """Whether `version` would only repeat `before`, and can be skipped."""
        if edit.even_if_unchanged or not adds_nothing(version, before):
            return False
        # Good bytes sent for a file that has rotted are a change, though the record is the same.
        if self.numbers:
            return True
        directory = self._stored.bag_directory(before.number)
        put_digests = {file.sha256 for file in edit.put}
        return not self._fresh & put_digests and all(
            self._copies[digest].startswith(f"{directory}/") for digest in put_digests
        )

    def _write(self, edit: Edit, version: Version, previous_directory: str) -> tuple[Bag, str]:
        """Stage one version's bag, and return it with its directory.

        Unchanged files are linked from `previous_directory`, which holds the version before.
        """
        staging = self._staging
        if not self.numbers:
            staging.make_directory(self.directory)
            staging.make_directory(f"{self.directory}/versions")
        directory = staging.make_directory(f"{self.directory}/versions/{version.number}")
        tag_files = tags.render(version) | edit.tag_files
        self._paths = [*(file.path for file in version.files), *tag_files, *edit.received_tag_files]
        staging.make_folders(directory, ["data/", *self._paths])
        put_digests = {file.sha256 for file in edit.put}
        for file in version.files:
            target = f"{directory}/{file.path}"
            if file.sha256 in put_digests:
                self._place(file.sha256, target)
            else:
                self._carry_over(f"{previous_directory}/{file.path}", target)
        for path, digest in edit.received_tag_files.items():
            self._place(digest, f"{directory}/{path}")
        for path, data in tag_files.items():
            staging.write(f"{directory}/{path}", data)
        self.numbers.append(version.number)
        self._staged.append(version)
        return Bag(version, tag_files[tags.TAG_MANIFEST]), directory

    def _place(self, digest: str, target: str) -> None:
        """Put the content with this digest at `target`: a link to a good copy, or the upload."""
        if digest in self._copies:
            self._staging.link(self._copies[digest], target)
        elif digest in self._staging.received:
            self._staging.move(self._staging.received.pop(digest), target)
            self._copies[digest] = target
        else:
            raise DamageError(f"{self._stored.id} has no good copy of {digest}. {REPAIR_HINT}")

    def _carry_over(self, source: str, target: str) -> None:
        try:
            self._staging.link(source, target)
        except FileNotFoundError:
            raise DamageError(f"{source} is missing. {REPAIR_HINT}") from None

    def finish_new_object(self) -> None:
        """Add the top-level bag to a staged object that is not in the store yet."""
        top_level.mirror(self._staging, self.directory, self.numbers[-1], self._paths)
