"""Copy: stream each state into staging, and then commit them all as versions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property

from filestore import times
from filestore.bag.record import File
from filestore.errors import DamageError, GoneError
from filestore.fs.digests import Content
from filestore.reconcile.links import is_takedown
from filestore.store.commit import commit, stage_new_object
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in
from migrate.locks import FedoraLock
from migrate.results.outcomes import COPIED, Note, Report, StepError, step
from migrate.sources.contract import Piece, PlannedVersion
from migrate.steps.survey import Found


class Inbox:
    """Receives one object's files into staging, and commits them.

    No content is fetched twice.
    """

    def __init__(
        self, stored: StoredObject, name: str, claim_staging: Callable[[], Staging]
    ) -> None:
        self._stored, self._name, self._claim_staging = stored, name, claim_staging
        self._received: dict[object, Content] = {}

    @cached_property
    def _staging(self) -> Staging:
        return self._claim_staging()

    def awaited(self, versions: Sequence[PlannedVersion]) -> list[Piece]:
        """Return the pieces whose content has yet to be received."""
        return [piece for piece in distinct(versions) if piece.content_key not in self._received]

    @step("copy")
    def receive(self, versions: Sequence[PlannedVersion]) -> None:
        """Stream what these versions need into staging. Nothing that fails its digest is kept."""
        if versions:
            refuse_if_withdrawn(self._stored)
        for piece in self.awaited(versions):
            self._received[piece.content_key] = _receive(self._staging, piece)
        for opener in (
            large_file for version in versions for large_file in version.large_tag_files.values()
        ):
            if opener not in self._received:
                with opener() as stream:
                    self._received[opener] = self._staging.receive(stream)

    @step("copy")
    def commit(self, versions: Sequence[PlannedVersion], expected: int) -> Report:
        """Store what was received for them, after version `expected`."""
        if not versions:
            return Report()
        refuse_if_withdrawn(self._stored)
        edits, head = list(map(self._edit, versions)), self._stored.head()
        # The id is used again, and what it stood for before must stay deleted.
        edits[0].delete_earlier |= bool(head and head.version.withdrawn)
        commit(self._staging, self._stored, self._name, edits, expected)
        return self._report(versions)

    def stage_new_object(self, versions: Sequence[PlannedVersion]) -> tuple[str, Report]:
        """Build a new object from what was received. Return its staged directory and a report."""
        edits = list(map(self._edit, versions))
        directory, _ = stage_new_object(self._staging, self._stored, self._name, edits)
        return directory, self._report(versions)

    def _report(self, versions: Sequence[PlannedVersion]) -> Report:
        contents = (self._received[piece.content_key] for piece in distinct(versions))
        size = sum({content.sha256: content.size for content in contents}.values())
        return Report(COPIED, len(versions), size, unproved(versions))

    def _edit(self, version: PlannedVersion) -> Edit:
        files = (_as_file(piece, self._received[piece.content_key]) for piece in version.pieces)
        tag_files = version.large_tag_files.items()
        return replace(
            version.edit,
            put=[*version.edit.put, *files],
            source={**version.edit.source, "migrated": times.now()},
            received_tag_files={path: self._received[opener].sha256 for path, opener in tag_files},
            even_if_unchanged=True,
        )


@contextmanager
def inbox_for(root: Root, stored: StoredObject, name: str) -> Iterator[Inbox]:
    """Open an Inbox, whose staging is released when the block ends."""
    with ExitStack() as claims:
        yield Inbox(stored, name, lambda: claims.enter_context(staging_in(root)))


def copy_from_fedora(found: Found, inbox: Inbox, lock: FedoraLock) -> Report | None:
    """Copy and commit the states that the store lacks.

    Returns None if someone wrote meanwhile. What arrived is kept for after the next survey.
    """
    if awaited := inbox.awaited(found.versions):
        try:
            with lock.released_for(sum(piece.size or 0 for piece in awaited)):
                inbox.receive(found.versions)
        except StepError as failure:
            # A write during a download looks like damage, a redirect or a deletion.
            if failure.code in ("digest-mismatch", "changed", "gone") and found.is_out_of_date():
                return None
            raise
        if found.is_out_of_date():
            return None
    return inbox.commit(found.versions, found.newest)


def refuse_if_withdrawn(stored: StoredObject) -> None:
    """Raise GoneError if a person has withdrawn the object.

    A withdrawal that only followed a deletion in Fedora is no obstacle.
    """
    head = stored.head()
    if head and is_takedown(head.version):
        raise GoneError(
            f"{stored.id} is withdrawn in the store. `filestore revert` it, then retry.",
            "withdrawn",
        )


def distinct(versions: Sequence[PlannedVersion]) -> list[Piece]:
    """Return the first piece that has each content."""
    pieces: dict[object, Piece] = {}
    for version in versions:
        for piece in version.pieces:
            pieces.setdefault(piece.content_key, piece)
    return list(pieces.values())


def unproved(versions: Sequence[PlannedVersion]) -> list[Note]:
    """Return a note for each piece that its source has no digest for."""
    notes = []
    for piece in (planned for version in versions for planned in version.pieces):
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
                " Restore it in the source from a backup, then retry.",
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
