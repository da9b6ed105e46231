"""Survey: what Fedora holds of one object, and what of that the store lacks.

It changes no file, but puts a hold on an object that shows a setback.
"""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import BinaryIO

from filestore.errors import FedoraError, FilestoreError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.reconcile.comparison import STORE_BEHIND, compare
from filestore.reconcile.holding import hold_for, hold_if_behind
from filestore.reconcile.links import is_link_to_other_object, origin_server
from filestore.reconcile.observation import Observation
from filestore.reconcile.relinking import survey as in_fedora
from filestore.reconcile.relinking.journal import Journal, read_journal
from filestore.reconcile.relinking.matching import match
from filestore.reconcile.relinking.survey import Binary
from filestore.store import holds
from migrate.job import LiveObject
from migrate.results.outcomes import EMPTY, Note, Report
from migrate.sources.contract import PlannedVersion
from migrate.sources.fedora_states import plan_versions, refuse_if_unsure, remarks
from migrate.steps.access import exposure

# Its file is never adopted: whoever may write one link could then read any object.
ANOTHERS = (
    "another object's file, so it was moved or copied past the gateway. Straight in Fedora,"
    " DELETE the copy, or DELETE the old path's fcr:tombstone and MOVE it back. Then do it again"
    " through the gateway"
)


@dataclass(frozen=True)
class Found:
    """The survey of one object: its binaries in Fedora, matched with the store."""

    item: LiveObject
    binaries: Sequence[Binary]
    nested: Sequence[FedoraPath]
    journal: Journal | None
    #: The version that the store was at.
    newest: int = 0
    exposure: Sequence[Note] = ()

    @property
    def report(self) -> Report:
        """The survey's notes, and the paths inside the object that are still to be visited."""
        if not self.binaries:
            return Report(EMPTY, nested=self.nested)
        files = (file_ref.file for binary in self.binaries for file_ref in binary.links.values())
        servers = {origin_server(file) for file in files if file.origin}
        notes = [*remarks(self.item.stored, self.binaries), *self.exposure]
        owner = self.item.owner.path
        return Report(notes=notes, nested=self.nested, owner=owner, servers=servers)

    @property
    def oddities(self) -> Report:
        """Notes on empty files, and on changes that no snapshot holds."""
        notes = []
        for binary in self.binaries:
            current = binary.current
            if binary.snapshots and not current.holds_the_same(binary.snapshots[-1]):
                message = f"{binary.path} differs from its last snapshot; both are kept"
                notes.append(("unversioned-change", message))
            if current.size == 0 and not current.external_url and None not in binary.lost:
                notes.append(("empty-file", f"{binary.path} has no bytes"))
        return Report(notes=notes)

    @cached_property
    def versions(self) -> list[PlannedVersion]:
        """The versions that the store lacks."""
        fedora, stored = self.item.job.fedora, self.item.stored
        return plan_versions(stored, self.binaries, fedora.http.origin, fedora.name, self.open)

    def matched(self) -> "Found":
        """Return the survey, matched with the store as it is now."""
        job, _, owner, stored = self.item
        if not self.binaries:
            return replace(self, newest=stored.newest_number())
        is_rolling_back = bool(self.journal and self.journal.is_rollback)
        matched = match(
            stored,
            owner.path,
            self.binaries,
            is_rolling_back=is_rolling_back,
            relink_suspects=job.relink_unproved,
        )
        return replace(self, newest=matched.newest, binaries=matched.binaries)

    def is_out_of_date(self) -> bool:
        """Whether someone has since stored a version, or PUT or deleted one of the binaries."""
        fedora = self.item.job.fedora
        return self.item.stored.newest_number() != self.newest or any(
            not (now := fedora.find_at(binary.path)) or now.etag != binary.etag
            for binary in self.binaries
            if binary.lacking
        )

    def open(self, state: State) -> AbstractContextManager[BinaryIO]:
        """Open a state's bytes: in Fedora's own directory if they are there, or else over HTTP."""
        job = self.item.job
        if job.binary_directory and (sha1 := state.digests.get("sha1")):
            path = f"{job.binary_directory}/{sha1[:2]}/{sha1[2:4]}/{sha1[4:6]}/{sha1}"
            if os.access(path, os.R_OK):
                return open(path, "rb", buffering=0)
        try:
            return job.fedora.download(state)
        except FedoraError as error:
            twin = self._twin_of(state) if error.code == "bad-type" else None
            if not twin:
                raise
            return job.fedora.download(twin)

    def _twin_of(self, state: State) -> State | None:
        """Return a state with the same bytes under another type."""
        states = (other for binary in self.binaries for other in binary.states)
        twins = (other for other in states if other.digests and other.digests == state.digests)
        return next((other for other in twins if other.mime_type != state.mime_type), None)


def survey(item: LiveObject, earlier: Found | None = None, *, is_strict: bool = True) -> Found:
    """Read an object's states in Fedora, and match them with the store.

    If `is_strict`, raise for a setback, a doubtful stub or a link to another object's file.

    The caller holds the object's FedoraLock.
    """
    known = earlier.binaries if earlier else ()
    binaries, nested = in_fedora.survey(item.job.fedora, item.owner, known)
    if is_strict:
        refuse_setbacks(item, binaries, places_hold=not item.job.is_dry_run)
    exposed: Sequence[Note] = ()
    if earlier:
        exposed = earlier.exposure
    elif binaries:
        exposed = exposure(item)
    surveyed = Found(item, binaries, nested, read_journal(item.stored), exposure=exposed).matched()
    if is_strict:
        refuse_if_unsure(item.stored, surveyed.binaries)
        for state in (foreign for binary in surveyed.binaries for foreign in binary.foreign):
            if is_link_to_other_object(item.job.settings.host, item.stored, state.external_url):
                message = f"{state.path} points to {state.external_url}, {ANOTHERS}."
                raise FilestoreError(message, "other-object")
    return surveyed


def refuse_setbacks(item: LiveObject, binaries: Sequence[Binary], *, places_hold: bool) -> None:
    """Raise if either half has gone back in time, before old bytes are copied over newer ones."""
    linked = item.linked
    if not linked.halves.owns(linked.owner, item.stored):
        return  # matching says so
    comparison = compare(linked, Observation.surveyed(linked, binaries))
    if places_hold:
        hold_if_behind(linked, comparison)
    elif comparison.blocking:
        raise hold_for(linked, comparison.blocking).error
    hold = holds.read(item.job.root, item.stored.address)
    # A hold outlasts its evidence, which a write past the gateway may have hidden.
    is_news = any(not binary.current.external_url for binary in binaries)
    if hold and is_news and hold.code != STORE_BEHIND:
        raise hold.error


def survey_for_rollback(item: LiveObject, earlier: Found | None = None) -> Found:
    """Survey an object, counting as lacking only what a rollback would overwrite."""
    surveyed = survey(item, earlier)
    binaries = [
        binary if _would_be_overwritten(binary, surveyed.journal) else replace(binary, lacking=())
        for binary in surveyed.binaries
    ]
    return replace(surveyed, binaries=binaries)


def _would_be_overwritten(binary: Binary, journal: Journal | None) -> bool:
    """Whether a rollback would remake a state whose bytes only Fedora has.

    A rollback remakes every state from the first linked one on, to keep them in order.
    """
    is_rewriting = bool(journal and binary.path.key in journal.plans)
    for state in binary.states:
        is_linked = bool(state.external_url) or state.label in binary.lost
        is_rewriting |= is_linked and state.label in binary.links
        if is_rewriting and not is_linked and state.label not in binary.links:
            return True
    return False
