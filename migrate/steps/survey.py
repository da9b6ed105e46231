"""Survey: what Fedora holds of one object, and what of that the store lacks. It only reads."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import State
from filestore.linking import survey as in_fedora
from filestore.linking.journal import Journal, read_journal
from filestore.linking.matching import match
from filestore.linking.survey import Binary
from migrate.job import Job, LiveObject
from migrate.outcomes import EMPTY, Report
from migrate.sources.contract import PlannedVersion
from migrate.sources.fedora_states import plan_versions


@dataclass(frozen=True)
class Found:
    item: LiveObject
    binaries: Sequence[Binary]
    nested: Sequence[FedoraPath]
    journal: Journal | None
    #: The version that the store was at.
    newest: int = 0

    @property
    def report(self) -> Report:
        return Report(None if self.binaries else EMPTY, nested=self.nested)

    @property
    def versions(self) -> list[PlannedVersion]:
        """Those that the store lacks."""
        job, _, _, stored = self.item
        server, opener = job.fedora.http.origin, partial(_open_state, job)
        return plan_versions(stored, self.binaries, server, job.fedora.name, opener)

    def matched(self) -> "Found":
        """With the store as it is now."""
        if not self.binaries:
            return replace(self, newest=self.item.stored.newest_number())
        is_rolling_back = bool(self.journal and self.journal.is_rollback)
        match_ = match(self.item.stored, self.item.owner.path, self.binaries, is_rolling_back)
        return replace(self, newest=match_.newest, binaries=match_.binaries)


def survey(item: LiveObject) -> Found:
    binaries, nested = in_fedora.survey(item.job.fedora, item.owner)
    return Found(item, binaries, nested, read_journal(item.stored)).matched()


def survey_for_rollback(item: LiveObject) -> Found:
    """A rollback copies only what it would otherwise overwrite."""
    found = survey(item)
    binaries = [
        each if _would_be_overwritten(each, found.journal) else replace(each, lacking=())
        for each in found.binaries
    ]
    return replace(found, binaries=binaries)


def _would_be_overwritten(binary: Binary, journal: Journal | None) -> bool:
    is_rewriting = bool(journal and binary.path.key in journal.plans)
    for state in binary.states:
        is_rewriting |= bool(state.external_url and state.label in binary.links)
        if is_rewriting and not state.external_url and state.label not in binary.links:
            return True
    return False


def oddities(found: Found) -> Report:
    notes = []
    for binary in found.binaries:
        if binary.snapshots and not binary.current.holds_the_same(binary.snapshots[-1]):
            message = f"{binary.path} differs from its last snapshot; both are kept"
            notes.append(("unversioned-change", message))
        if binary.current.size == 0 and not binary.current.external_url:
            notes.append(("empty-file", f"{binary.path} has no bytes"))
    return Report(notes=notes)


def _open_state(job: Job, state: State) -> AbstractContextManager[BinaryIO]:
    """From Fedora's own directory where the bytes are there, or else over HTTP."""
    if job.binary_directory and (sha1 := state.digests.get("sha1")):
        path = f"{job.binary_directory}/{sha1[:2]}/{sha1[2:4]}/{sha1[4:6]}/{sha1}"
        if os.access(path, os.R_OK):
            return open(path, "rb", buffering=0)
    return job.fedora.download(state)
