"""A work as one directory: its object, with each member's nested inside it under members/."""

import os
from collections.abc import Sequence

from filestore.bag import tags
from filestore.errors import ConflictError, DamageError, InputError, storage_errors
from filestore.exchange.destination import Export, new_export
from filestore.exchange.members import PlacedMember, walk_work, work_in
from filestore.fixity.check import check
from filestore.fs import disk
from filestore.index.findings import EXTRA_FILE, Known, Report
from filestore.replicas.directory import DirectoryCopy
from filestore.replicas.transfer import transfer
from filestore.store.address import address_of
from filestore.store.lookup import find, locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.worktree.scan import scan


def _place_of(placed: PlacedMember) -> str:
    """Return the prefix of a member's paths in the tree. It is empty for the work itself."""
    ids = (*placed.parents, placed.id)[1:]
    return "".join(f"members/{address_of(member).rpartition('/')[2]}/" for member in ids)


def _nested(directory: str, placed: PlacedMember) -> StoredObject:
    return StoredObject(f"{directory}/{_place_of(placed)}".rstrip("/"), address_of(placed.id))


def export_tree(root: Root, object_id: str, destination: str) -> int:
    """Export a work with all its members and versions, and return the number of objects.

    One that is a member twice is written once.
    """
    find(root, object_id)
    work = work_in(root, object_id)
    with new_export(root, destination) as export:
        for placed in work:
            _export_object(export, _place_of(placed), locate(root, placed.id))
    return len(work)


def _export_object(export: Export, place: str, stored: StoredObject) -> None:
    copies: dict[str, str] = {}
    newest = stored.newest_number()
    bags = [(number, f"{place}versions/{number}/") for number in range(1, newest + 1)]
    for number, folder in [*bags, (newest, place)]:
        export.add_folder(f"{folder}data")
        for path, digest in stored.bag(number).contents().items():
            if not (digest in copies and export.link(copies[digest], folder + path)):
                export.copy(f"{stored.bag_directory(number)}/{path}", folder + path, digest)
                copies[digest] = folder + path
    for name in stored.event_names():
        export.write(place + name, disk.read_file(f"{stored.directory}/{name}"))


def is_tree(directory: str) -> bool:
    """Whether `directory` looks like one that `export_tree` wrote."""
    return os.path.isfile(f"{directory}/versions/1/{tags.RECORD}")


def import_tree(root: Root, object_id: str, directory: str) -> int:
    """Take an exported work in, version for version. All is checked before anything is written."""
    if not is_tree(directory):
        raise InputError(f"{directory} was not written by `export --format tree`. Check --format.")
    scan(directory).refuse_problems(directory)
    exported = StoredObject(directory, address_of(object_id)).bag(1).version.id
    if exported != object_id:
        raise InputError(
            f"{directory} holds {exported}, and a history cannot change its id. Import it as that."
        )

    def members_of(placed: PlacedMember) -> Sequence[str] | None:
        head = _nested(directory, placed).head()
        return head.version.members if head else None

    with storage_errors(f"import {directory}"):
        work = walk_work(object_id, members_of)
        pairs = [
            (
                DirectoryCopy(Root(directory), _nested(directory, placed)),
                DirectoryCopy(root, locate(root, placed.id)),
            )
            for placed in work
        ]
        for source, target in pairs:
            _refuse_damage_or_rival(DirectoryCopy(source.root, source.stored), target)
        # Members first, so that an interrupted import leaves no work with members missing.
        for source, target in reversed(pairs):
            report = Report(source.address, source.stored.id)
            transfer(source, target, report)
            _refuse_findings(report)
    return len(work)


def _refuse_damage_or_rival(source: DirectoryCopy, target: DirectoryCopy) -> None:
    """Raise if the exported object is damaged, or the store has another history of it."""
    report = check(source, Known(source.address))
    report.findings = [
        finding
        for finding in report.findings
        if (finding.code, finding.version) != (EXTRA_FILE, None)
    ]
    _refuse_findings(report)
    head = target.stored.head()
    shared = min(head.version.number, report.newest) if head else 0
    if shared and target.stored.bag(shared).seal != source.stored.bag(shared).seal:
        raise ConflictError(
            f"{report.id} already has another history here, so nothing was imported."
        )


def _refuse_findings(report: Report) -> None:
    for finding in report.findings:
        raise DamageError(
            f"The exported {report.id} is damaged: {finding.path or f'version {finding.version}'}"
            f" {finding.message}. Export it again."
        )
