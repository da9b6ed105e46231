"""Copy: stream each state into the store."""

from collections.abc import Sequence
from dataclasses import replace

from filestore import times
from filestore.bag.record import File
from filestore.digests import Content
from filestore.errors import DamageError, GoneError
from filestore.store.commit import commit
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in
from migrate.job import LiveObject
from migrate.outcomes import COPIED, PENDING, Note, Report, step
from migrate.sources.contract import Piece, PlannedVersion
from migrate.steps.survey import Found


def tally(versions: Sequence[PlannedVersion]) -> Report:
    """What copying would add, from what the source says."""
    pieces = [piece for version in versions for piece in version.pieces]
    sizes = {_content_key(piece) or id(piece): piece.size or 0 for piece in pieces}
    result = PENDING if versions else None
    return Report(result, len(versions), sum(sizes.values()), _unproved(versions))


def copy_from_fedora(item: LiveObject, found: Found) -> tuple[Found, Report]:
    report = copy(found.versions, item.job.root, item.stored, item.id, found.newest)
    return found.matched() if report.versions else found, report


@step("copy")
def copy(
    versions: Sequence[PlannedVersion], root: Root, stored: StoredObject, name: str, expected: int
) -> Report:
    """Store them after version `expected`. Nothing that fails its digest is kept."""
    if not versions:
        return Report()
    if expected and stored.bag(expected).version.withdrawn:
        raise GoneError(
            f"{name} is withdrawn in the store. `filestore revert` it, then retry.", "withdrawn"
        )
    received: dict[object, Content] = {}
    files, edits = [], []
    with staging_in(root) as staging:
        for version in versions:
            edit = replace(
                version.edit,
                put=list(version.edit.put),
                received_tag_files={},
                even_if_unchanged=True,
            )
            edit.source = {**edit.source, "migrated": times.now()}
            for piece in version.pieces:
                key = _content_key(piece) or id(piece)
                if key not in received:
                    received[key] = _receive(staging, piece)
                files.append(_as_file(piece, received[key]))
                edit.put.append(files[-1])
            for path, opener in version.large_tag_files.items():
                if opener not in received:
                    with opener() as stream:
                        received[opener] = staging.receive(stream)
                edit.received_tag_files[path] = received[opener].sha256
            edits.append(edit)
        commit(staging, stored, name, edits, expected)
    size = sum({file.sha256: file.size for file in files}.values())
    return Report(COPIED, len(versions), size, _unproved(versions))


def _content_key(piece: Piece) -> tuple[object, ...] | None:
    return (piece.size, *sorted(piece.digests.items())) if piece.digests else None


def _unproved(versions: Sequence[PlannedVersion]) -> list[Note]:
    notes = []
    for piece in (each for version in versions for each in version.pieces):
        if not piece.digests and not piece.is_inline:
            check = "could not be checked" if piece.size is None else "was checked by size alone"
            notes.append(("unproved", f"{_called(piece)} has no digest in the source, and {check}"))
    return notes


def _called(piece: Piece) -> str:
    label = piece.origin.get("label")
    return f"{piece.origin['uri']}{f' ({label})' if label else ''}"


def _receive(staging: Staging, piece: Piece) -> Content:
    with piece.open() as stream:
        try:
            return staging.receive(stream, piece.size, dict(piece.digests))
        except DamageError as error:
            cause = str(error).partition(". ")[0]
            raise DamageError(
                f"{_called(piece)} does not match the source's own record. {cause}."
                " Mend it in the source from a backup, then retry.",
                "digest-mismatch" if piece.digests else error.code,
            ) from error


def _as_file(piece: Piece, content: Content) -> File:
    digests = {name: content.digests[name] for name in piece.digests if name != "sha256"}
    return File(
        piece.name,
        "",
        piece.role,
        piece.mime_type,
        content.size,
        content.sha256,
        piece.modified,
        digests,
        piece.origin,
    )
