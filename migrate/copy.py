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
from migrate.model import Outcome, Piece, Step


def tally(steps: Sequence[Step], outcome: Outcome) -> None:
    """Count what copying would add, from what the source says."""
    pieces = [piece for step in steps for piece in step.pieces]
    distinct = {_content_key(piece) or id(piece): piece.size or 0 for piece in pieces}
    outcome.versions += len(steps)
    outcome.size += sum(distinct.values())
    _note_unproved(pieces, outcome)


def copy(
    steps: Sequence[Step], root: Root, stored: StoredObject, outcome: Outcome, expected: int
) -> list[File]:
    """Store the steps as the versions after `expected`. Nothing that fails its digest is kept."""
    if not steps:
        return []
    if expected and stored.bag(expected).version.withdrawn:
        raise GoneError(
            f"{outcome.id} is withdrawn in the store. `filestore revert` it, then retry.",
            "withdrawn",
        )
    received: dict[object, Content] = {}
    files, edits = [], []
    with staging_in(root) as staging:
        for step in steps:
            edit = replace(
                step.edit, put=list(step.edit.put), received_tag_files={}, even_if_unchanged=True
            )
            edit.source = {**edit.source, "migrated": times.now()}
            for piece in step.pieces:
                key = _content_key(piece) or id(piece)
                if key not in received:
                    received[key] = _receive(staging, piece)
                files.append(_as_file(piece, received[key]))
                edit.put.append(files[-1])
            for path, opener in step.large_tag_files.items():
                if opener not in received:
                    with opener() as stream:
                        received[opener] = staging.receive(stream)
                edit.received_tag_files[path] = received[opener].sha256
            edits.append(edit)
        commit(staging, stored, outcome.id, edits, expected)
    outcome.versions += len(steps)
    outcome.size += sum({file.sha256: file.size for file in files}.values())
    _note_unproved([piece for step in steps for piece in step.pieces], outcome)
    return files


def _content_key(piece: Piece) -> tuple[object, ...] | None:
    return (piece.size, *sorted(piece.digests.items())) if piece.digests else None


def _note_unproved(pieces: Sequence[Piece], outcome: Outcome) -> None:
    for piece in pieces:
        if not piece.digests and not piece.is_inline:
            check = (
                "was checked by size alone" if piece.size is not None else "could not be checked"
            )
            outcome.note("unproved", f"{_called(piece)} has no digest in the source, and {check}")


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
