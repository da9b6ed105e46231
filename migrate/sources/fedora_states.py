"""From the histories of a FileSet's binaries to the versions of one object.

A live Fedora and its backup both come this way, so they make the same objects.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from filestore import times
from filestore.bag.names import ORIGINAL
from filestore.bag.record import File
from filestore.errors import DamageError, FilestoreError
from filestore.fedora.names import true_name
from filestore.fedora.states import State
from filestore.reconcile.links import is_into, label_of, was_migrated
from filestore.reconcile.losses import is_accepted_loss
from filestore.reconcile.relinking.matching import stored_type
from filestore.reconcile.relinking.survey import Binary
from filestore.store.edits import Edit
from filestore.store.holds import RECOVER_HINT
from filestore.store.objects import StoredObject
from migrate.results.outcomes import Note
from migrate.sources.contract import Piece, PlannedVersion

SUSPECT = (
    "is empty, and may have lost its link when its MIME type was set. To link it to its last file"
    " again, `run` this id with --relink-unproved. If it is meant to be empty, PUT an empty body"
    " to it once more, and `run` again"
)


def plan_versions(
    stored: StoredObject,
    binaries: Sequence[Binary],
    server: str,
    system: str,
    opener: Callable[[State], Any],
) -> list[PlannedVersion]:
    """Plan the versions that hold the states which the store lacks.

    Version N gets the original's Nth state; the other histories end in the last version.
    """
    columns = [(binary, [*binary.lacking, *_displaced(stored, binary)]) for binary in binaries]
    count = max((len(column) for _, column in columns), default=0)
    edits = (
        Edit(source={"system": system}, message=f"Migrated from {system}") for _ in range(count)
    )
    versions = [PlannedVersion(edit) for edit in edits]
    for binary, column in sorted(columns, key=lambda pair: pair[0].role != ORIGINAL):
        start = 0 if binary.role == ORIGINAL else count - len(column)
        for version, state in zip(versions[start:], column, strict=False):
            if isinstance(state, File):
                version.edit.put.append(replace(state, path="", role=binary.role))
            elif isinstance(state, State):
                piece = _piece(state, binary.role, f"{server}{binary.path}", partial(opener, state))
                version.pieces.append(piece)
                version.edit.tag_files[piece.origin["description"]] = state.description
                version.edit.created = version.edit.created or state.date
    return versions


def refuse_if_unsure(stored: StoredObject, binaries: Sequence[Binary]) -> None:
    """Raise if going on would pass over a file that Fedora has already let go of."""
    for binary in binaries:
        for state in binary.foreign:
            if is_into(stored, state.external_url) and not is_accepted_loss(
                stored, state.external_url
            ):
                raise DamageError(
                    f"{state.path} points to {state.external_url}, which the store lacks."
                    f" Is this the right store? If so, it is older than Fedora. {RECOVER_HINT}",
                    "missing-from-store",
                )
        if binary.is_suspect:
            raise FilestoreError(f"{binary.path} {SUSPECT}.", "lost-link")


def remarks(stored: StoredObject, binaries: Sequence[Binary]) -> list[Note]:
    """Return a note for each state that is external, is lost, or had lost its link."""
    notes = []
    for binary in binaries:
        for state in binary.states:
            if state in binary.foreign and is_accepted_loss(stored, state.external_url):
                notes.append(("lost", f"{state.path} points to a file whose loss was accepted"))
            elif state in binary.foreign:
                points = f"{state.path} points to {state.external_url}"
                notes.append(("external", f"{points}, so its binary was left alone"))
            elif state.label in binary.lost:
                version = binary.links[state.label].version
                notes.append(("lost-link", f"{state.path} had lost its link to version {version}"))
    return notes


def _displaced(stored: StoredObject, binary: Binary) -> list[File]:
    """Return the file that has to be made current again, because older states come after it."""
    link, changes = binary.links.get(None), binary.changes
    if not link or not changes:
        return []
    since = [change.file for change in changes if change.version >= link.version]
    deposits = [file for file in since if not file.origin]
    # A later version may have given the same bytes another name or type.
    uploads = [file for file in since if not was_migrated(file) and file.sha256 == link.file.sha256]
    if binary.lacking:
        return (deposits or uploads or [link.file])[-1:]
    # A run that was killed between its renames has left an older state on top.
    on_top = changes[-1]
    is_older = label_of(on_top.file) and on_top.version > link.version
    is_fresh = is_older and "migrated" in stored.bag(on_top.version).version.source
    return (deposits or uploads)[-1:] if is_fresh else []


def _piece(state: State, role: str, uri: str, opener: Any) -> Piece:
    """Describe one state of a binary as a piece to be copied."""
    origin = {
        "uri": uri,
        "label": state.label,
        "date": state.date,
        "digest": state.digest,
        "description": f"source/{role}.nt",
        "checksums": sorted(state.digests),
    }
    name, mime_type = true_name(state.filename), stored_type(state)
    date = state.date or times.now()
    return Piece(name, role, mime_type, state.size, state.digests, date, origin, opener)
