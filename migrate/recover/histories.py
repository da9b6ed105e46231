"""Joining two histories of one object: a replica's, and the one that a restored store began.

The replica's was given out first, and a bucket cannot change it, so it keeps its numbers. The
store's own versions are made again on top, and its old directory goes into the quarantine whole.
While that is under way the directory lies in `.filestore/joining/`, and the next recovery goes on
from there.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from filestore import times
from filestore.bag.deletions import DELETED
from filestore.bag.record import File, Version, json_bytes
from filestore.codes import Note
from filestore.errors import ConflictError, DamageError, storage_errors
from filestore.fixity import restore
from filestore.fs import disk
from filestore.index.database import FORGOTTEN, STORE, Index
from filestore.index.findings import Report
from filestore.parallel import Workers
from filestore.reconcile.links import is_takedown, origin_key
from filestore.replicas.contract import Place
from filestore.replicas.directory import DirectoryPlace
from filestore.store import holds, sharing, sidecars
from filestore.store.address import address_of_name
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import at
from filestore.store.objects import QUARANTINE, StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in

_JOINED = "joining-of-histories"
#: No writer may take a number while the object is away.
EVERY_NUMBER = 10**12


def unfinished(root: Root) -> Iterator[str]:
    """Yield the address of each object whose joining was cut off."""
    if disk.exists(sidecars.waiting_room(root)):
        yield from map(address_of_name, os.listdir(sidecars.waiting_room(root)))


def replica_with_the_other(replicas: Sequence[Place], root: Root, address: str) -> Place:
    """Return the replica whose history an unfinished joining was taking."""
    rival = StoredObject(sidecars.waiting_room(root, address), address)
    seals = {rival.bag(number).seal for number in rival.numbers()}
    for replica in replicas:
        replica_copy = replica.copy(address)
        if (
            replica_copy.numbers()
            and replica_copy.bag(replica_copy.numbers()[-1]).seal not in seals
        ):
            return replica
    raise ConflictError(
        f"Its own versions wait in {rival.directory}, and the replica with its other history"
        " cannot be reached. Bring that back, and recover again.",
        "replica-ahead",
    )


def join(replica: Place, root: Root, index: Index, address: str) -> Note:
    """Make one history of the store's and a replica's. The caller holds the object's lock."""
    stored, replica_copy = at(root, address), replica.copy(address)
    rival = StoredObject(sidecars.waiting_room(root, address), address)
    newest = replica_copy.bag(replica_copy.numbers()[-1])
    object_id = newest.version.id
    with storage_errors(f"join the histories of {object_id}"):
        if not disk.exists(rival.directory):
            if newest.seal in _seals_set_aside(stored):
                return _replace_in_replica(replica, index, address)
            list(stored.history())  # what differs may be damage, and that is for a repair
            reason = f"The two histories of {object_id} are being joined."
            hold = holds.Hold(object_id, "", "replica-ahead", reason, times.now(), EVERY_NUMBER)
            holds.place(root, address, hold)
            _move_out(root, stored, rival.directory)
        store = DirectoryPlace(root)
        index.void(FORGOTTEN, STORE, address)
        store.mark(Report.on(address))
        for result in restore.restore(replica, store, index, [object_id], Workers(1)):
            if stored.newest_number() < newest.version.number:
                problems = "; ".join(finding.message for finding in result.report.findings)
                raise DamageError(f"{replica.name} could not give all of it: {problems}.")
        numbers = _make_again(root, stored, rival, newest.version)
        shelf = f"{stored.directory}/{QUARANTINE}/{sidecars.stamp()}"
        root.make_directories(os.path.dirname(shelf))
        disk.rename(rival.directory, shelf)
        disk.sync([*disk.rename_sync_paths(rival.directory, shelf), stored.directory])
        holds.release(root, address)
    moved = ", ".join(f"{old} is now {new}" for old, new in numbers.items())
    return "changed-in-both", f"had another history in {replica.name}. The store's version {moved}"


def _move_out(root: Root, stored: StoredObject, target: str) -> None:
    with staging_in(root) as staging, staging.changing(stored):
        root.make_directories(os.path.dirname(target))
        disk.rename(stored.directory, target)
        disk.sync([*disk.rename_sync_paths(stored.directory, target), root.private])
        disk.remove(sharing.cache_path(root, stored))


def _seals_set_aside(stored: StoredObject) -> set[str]:
    """Return the seals of the versions that earlier joinings made again under new numbers."""
    names = (name for name in stored.event_names() if name.endswith(f"-{_JOINED}.json"))
    return {seal for name in names for seal in stored.read_note(name)["seals"]}


def _replace_in_replica(replica: Place, index: Index, address: str) -> Note:
    """Deal with a second replica, which had followed the history that the store has set aside."""
    if not isinstance(replica, DirectoryPlace):
        raise ConflictError(
            f"{replica.name} has the history that was made again under new numbers, and a bucket"
            f" cannot set it aside. Delete the keys below {address}/ there, and replicate.",
            "diverged",
        )
    aside = f"{sidecars.replaced_histories(replica.root, address)}/{sidecars.stamp()}"
    _move_out(replica.root, at(replica.root, address), aside)
    index.void(FORGOTTEN, replica.name, address)
    return "changed-in-both", f"its other history in {replica.name} was moved to {aside}; replicate"


def _make_again(
    root: Root, stored: StoredObject, rival: StoredObject, replicas_head: Version
) -> dict[int, int]:
    """Add each version that only `rival` has. Returns their new numbers, by their old ones."""
    done = {version.source.get("made_again"): version.number for version in stored.history()}
    numbers, seals = {}, []
    with staging_in(root) as staging:
        for number in rival.numbers():
            bag = rival.bag(number)
            if number <= replicas_head.number and stored.bag(number).seal == bag.seal:
                continue
            seals.append(bag.seal)
            if bag.seal not in done:
                edit = _as_edit(staging, stored, rival, bag.version)
                edit.source = {**edit.source, "made_again": bag.seal}
                done[bag.seal] = commit(staging, stored, bag.version.id, [edit]).number
            numbers[number] = done[bag.seal]
        head = stored.bag(stored.newest_number()).version
        if is_takedown(replicas_head) and not is_takedown(head):
            edit = Edit(clear="", metadata={}, members=(), bag_info=(), withdraw=True)
            edit.author, edit.message = replicas_head.author, replicas_head.message
            commit(staging, stored, head.id, [edit])
        for name in {*rival.event_names()} - {*stored.event_names()}:
            event = rival.read_note(name)
            event |= {
                key: numbers.get(event[key], event[key])
                for key in ("version", "after")
                if key in event
            }
            sidecars.write_note(staging, stored, name, json_bytes(event) + b"\n")
        if not {*seals} <= _seals_set_aside(stored):
            event = sidecars.event(_JOINED, seals=seals, numbers=numbers)
            sidecars.write_note(staging, stored, *event)
    return numbers


def _as_edit(staging: Staging, stored: StoredObject, rival: StoredObject, version: Version) -> Edit:
    """Return what a rival version changed, so that all else stays as the replica had it."""
    before = rival.bag(version.number - 1).version if version.number > 1 else Version("", 0, "")
    head = stored.bag(stored.newest_number()).version
    edit = Edit(
        author=version.author,
        message=version.message,
        created=version.created,
        source=version.source,
        withdraw=version.withdrawn,
        even_if_unchanged=True,
    )
    if version.withdrawn:
        is_deletion = DELETED in version.tag_files and not is_takedown(version)
        return replace(
            edit, clear="", metadata={}, members=(), bag_info=(), delete_earlier=is_deletion
        )
    if head.withdrawn:
        before = Version("", 0, "")  # nothing is left to build on
    for field in ("metadata", "members", "bag_info"):
        if getattr(version, field) != getattr(before, field):
            setattr(edit, field, getattr(version, field))
    for file in version.files:
        if file in before.files:
            continue
        _receive(staging, rival, version, file.path, file.sha256)
        edit.put.append(replace(file, path=""))
    for path, sha256 in version.tag_files.items():
        if path != DELETED:
            _receive(staging, rival, version, path, sha256)
            edit.received_tag_files[path] = sha256
    gone = [file for file in before.files if file not in version.files]
    identities = {_identity(file) for file in (*gone, *edit.put)}
    edit.remove = {place for place, file in head.tree.items() if _identity(file) in identities}
    if deleted := {_identity(file) for file in gone if rival.is_deleted(before, file)}:
        edit.delete = lambda file: _identity(file) in deleted
    return edit


def _identity(file: File) -> str:
    """Return what makes a file the same one across versions: its binary, role or name."""
    return origin_key(file) or file.role or file.name


def _receive(
    staging: Staging, rival: StoredObject, version: Version, path: str, sha256: str
) -> None:
    with open(f"{rival.bag_directory(version.number)}/{path}", "rb", buffering=0) as stream:
        staging.receive(stream, None, {"sha256": sha256})
