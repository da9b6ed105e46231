"""Follow: from the store to Fedora. What has Fedora restored, renamed or deleted since?"""

from collections.abc import Iterator
from typing import NamedTuple

from filestore.bag.record import File
from filestore.errors import FilestoreError, GoneError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.linking import gateways, snapshots
from filestore.linking.current import Follower
from filestore.linking.journal import close_journal
from filestore.linking.links import fedora_lock, origin_key, origin_server
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from migrate.job import Job, LiveObject
from migrate.metadata import records
from migrate.outcomes import EMPTY, MIGRATED, PENDING, WITHDRAWN, Note, Report, step
from migrate.steps.survey import Found

_FLAG = "`run --withdraw-deleted`"


class Absence(NamedTuple):
    """A resource that the store has a current file of, and that Fedora has not."""

    path: FedoraPath
    #: Only a tombstone proves a deletion. A 404 is what a wrong or restored Fedora says too.
    has_tombstone: bool
    #: Whether the file is known to have come from this Fedora, and not only from this path.
    is_from_here: bool = True

    @property
    def is_proved(self) -> bool:
        return self.has_tombstone and self.is_from_here

    @property
    def note(self) -> Note:
        if self.is_proved:
            return "deleted-in-fedora", f"{self.path} was deleted in Fedora; {_FLAG} follows that"
        doubt = "its file may have come from another" if self.has_tombstone else "has no tombstone"
        return "missing-in-fedora", (
            f"{self.path} is not in this Fedora, and {doubt}. If FEDORA_URL is right and it was"
            " deleted on purpose, `filestore rm` it"
        )


@step("follow")
def follow_fedora(item: LiveObject, found: Found, dry_run: bool = False) -> Report:
    """Make the store's newest version agree with Fedora. The caller holds the FedoraLock."""
    job, _, owner, stored = item
    if not stored.newest_number():
        return Report()
    follower, before = _follower(job, stored, owner.path), stored.newest_number()
    gone = absent_binaries(found)
    drops = job.withdraw_deleted and bool(gone) and all(each.is_proved for each in gone)
    notes = [] if drops else [each.note for each in gone]
    if dry_run:
        return Report(PENDING if drops or behind_fedora(found) else None, notes=notes)
    # A snapshot of a link needs no copy, but a rebuild needs to know of it.
    snapshots.keep_unrecorded(job.root, stored, found.binaries)
    if drops or gateways.is_unsettled(job.root, stored):
        follower.follow_all()
        notes = []
    for binary in found.binaries:
        is_plainly_current = binary.links.get(None) in binary.changes[-1:]
        role = layout.natural_role(owner.path, binary.path, binary.current.types)
        if (
            found.journal
            or binary.lost
            or not is_plainly_current
            or role not in (None, binary.role)
        ):
            # Relinking may have changed the state since the survey.
            follower.follow_binary(binary.path, job.fedora.describe(binary.path))
        else:
            follower.follow_binary(binary.path, binary.current)
    added = stored.newest_number() - before
    return Report(MIGRATED if added else None, added, notes=notes)


def behind_fedora(found: Found) -> list[Note]:
    job, _, owner, stored = found.item
    follower = _follower(job, stored, owner.path)
    what = "has another current file, name, type or role than the store; `run` follows that"
    return [
        ("changed-in-fedora", f"{binary.path} {what}")
        for binary in found.binaries
        if not found.journal
        and not binary.is_suspect
        and follower.follow_binary(binary.path, binary.current, dry_run=True)
    ]


def absent_binaries(found: Found) -> list[Absence]:
    job, _, owner, stored = found.item
    present = {binary.path for binary in found.binaries}
    here = {origin_server(link.file) for each in found.binaries for link in each.links.values()}
    gone = (
        _absence(job.fedora, path, _is_from_here(job, file) or origin_server(file) in here)
        for path, file in _current_files(job.fedora, stored).items()
        if path not in present and layout.owner_of(path) == owner.path
    )
    return list(filter(None, gone))


def verify_absent(job: Job, object_id: str) -> Iterator[Report]:
    """For an object of the store that the walk through Fedora did not meet."""
    with step("verify"):
        if absence := _absent_object(job, locate(job.root, object_id)):
            raise FilestoreError(f"{absence.note[1]}.", absence.note[0])
    yield Report(EMPTY)


def foresee_absent(job: Job, object_id: str) -> Iterator[Report]:
    absence = _absent_object(job, locate(job.root, object_id))
    if absence and absence.is_proved and job.withdraw_deleted:
        yield Report(PENDING, notes=[absence.note])
    else:
        yield Report(EMPTY, notes=[absence.note] if absence else ())


def follow_absent(job: Job, object_id: str) -> Iterator[Report]:
    """Withdraws it only if that was asked for, or if the gateway died as it deleted it."""
    stored = locate(job.root, object_id)
    with step("follow"), job.root.lock(fedora_lock(stored)):
        stored.refresh()
        absence = _absent_object(job, stored)
        is_unsettled = gateways.is_unsettled(job.root, stored)
        if absence and (is_unsettled or (absence.is_proved and job.withdraw_deleted)):
            has_changed = _follower(job, stored, absence.path).follow_all()
            close_journal(job.root, stored)
            yield Report(WITHDRAWN if has_changed else EMPTY)
            return
        if absence and job.withdraw_deleted:
            raise FilestoreError(f"{absence.note[1]}.", absence.note[0])
        if is_unsettled and not _newest_files(stored):
            gateways.mark_settled(job.root, stored)
    yield Report(EMPTY, notes=[absence.note] if absence else ())


def _absent_object(job: Job, stored: StoredObject) -> Absence | None:
    if not _newest_files(stored):
        return _absent_work(job, stored)
    if files := _current_files(job.fedora, stored):
        is_from_here = any(_is_from_here(job, file) for file in files.values())
        return _absence(job.fedora, layout.owner_of(min(files)), is_from_here)
    if any(file.origin for file in _newest_files(stored)):
        return None  # it came from somewhere else
    # Nothing says that a deposit was ever in Fedora, unless a tombstone lies where it would be.
    absence = _absence(job.fedora, layout.home_of(job.fedora.base, stored.id), False)
    return absence if absence and absence.has_tombstone else None


def _absent_work(job: Job, stored: StoredObject) -> Absence | None:
    """An object that has only RDF."""
    version = records.version_with_record(stored)
    head = stored.head() if version else None
    if not version or not head or head.version.withdrawn:
        return None
    uri = version.source["uri"]
    path = job.fedora.base.root / FedoraPath.listed(uri).key
    addresses = (job.fedora.http.origin, *job.other_addresses)
    is_from_here = any(each and uri.startswith(f"{each}/") for each in addresses)
    return _absence(job.fedora, path, is_from_here) if path.is_inside(job.fedora.base) else None


def _newest_files(stored: StoredObject) -> tuple[File, ...]:
    head = None if stored.is_purged() else stored.head()
    return head.version.files if head else ()


def _current_files(fedora: Fedora, stored: StoredObject) -> dict[FedoraPath, File]:
    """Those that came from inside FEDORA_URL's container, by their binaries."""
    keyed = (
        (origin_key(file), file)
        for file in _newest_files(stored)
        if origin_server(file) is not None
    )
    files = {fedora.base.root / key: file for key, file in keyed if key}
    return {path: file for path, file in files.items() if path.is_inside(fedora.base)}


def _is_from_here(job: Job, file: File) -> bool:
    return origin_server(file) in (job.fedora.http.origin, *job.other_addresses)


def _absence(fedora: Fedora, path: FedoraPath, is_from_here: bool) -> Absence | None:
    try:
        fedora.look(path)
    except NotFoundError as error:
        return Absence(path, isinstance(error, GoneError), is_from_here)
    return None


def _follower(job: Job, stored: StoredObject, owner: FedoraPath) -> Follower:
    return Follower(job.fedora, job.root, stored, owner, job.settings.host)
