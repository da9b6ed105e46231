"""What Fedora must end up holding of a binary, and how far it is from that."""

from dataclasses import dataclass
from typing import NamedTuple

from filestore.bag.names import is_mime_type
from filestore.bag.record import file_by_path
from filestore.fedora.states import State
from filestore.reconcile.links import FileRef, plain_url, type_in, with_type
from filestore.reconcile.relinking.matching import is_same_type, stored_type
from filestore.reconcile.relinking.survey import PLACEHOLDER, Binary
from filestore.store.objects import StoredObject


class Goal(NamedTuple):
    """A state that Fedora must hold: one version's file, under this name.

    With no version, the state is to stay as it is.
    """

    label: str | None
    version: int | None
    filename: str
    #: The file's path in that version. A journal of release 1.0 has only the plan's role.
    path: str | None = None
    #: A type that the state has, and that the file has not.
    mime_type: str | None = None


class Plan(NamedTuple):
    """The goals for one binary: each snapshot in order, and the current state."""

    role: str
    snapshots: list[Goal]
    current: Goal


def _goal(binary: Binary, state: State) -> Goal:
    if not (file_ref := binary.links.get(state.label)):
        return Goal(state.label, None, state.filename)
    mime_type = binary.lost.get(state.label, type_in(state.external_url))
    mime_type = None if mime_type == file_ref.file.mime_type else mime_type
    return Goal(state.label, file_ref.version, state.filename, file_ref.file.path, mime_type)


def plan_for(binary: Binary, earlier: Plan | None) -> Plan:
    """Return a plan that keeps the states that Fedora holds now.

    After an interruption it keeps those of the `earlier` plan, and what was added since.
    """
    *snapshots, current = (
        _goal(binary, state) for state in binary.states if not state.is_permanent
    )
    if earlier:
        labels = {goal.label for goal in earlier.snapshots}
        snapshots = [*earlier.snapshots, *(goal for goal in snapshots if goal.label not in labels)]
        # A relink passes through each of these. Any other current state is someone's new one.
        if current.version in {goal.version for goal in (*earlier.snapshots, earlier.current)}:
            current = earlier.current
    return Plan(binary.role, snapshots, current)


@dataclass(frozen=True)
class Task:
    """A binary and its plan. `host` is where Fedora is to point; None is for the bytes."""

    stored: StoredObject
    host: str | None
    binary: Binary
    plan: Plan

    def link(self, goal: Goal) -> FileRef:
        """Return the stored file that a goal names."""
        assert goal.version
        version = self.stored.bag(goal.version).version
        named = file_by_path(version, goal.path)
        return FileRef(goal.version, named or version.file(role=self.plan.role))

    def url(self, goal: Goal) -> str | None:
        """Return the link that Fedora must hold for a goal, or None if it is to hold bytes."""
        if not self.host or not goal.version:
            return None
        url = self.link(goal).url(self.host, self.stored)
        return url if goal.mime_type is None else with_type(url, goal.mime_type)

    def mime_type(self, goal: Goal) -> str:
        """Return the type to give Fedora: the goal's if that is valid, or else the file's."""
        changed = goal.mime_type or ""
        return changed if is_mime_type(changed) else self.link(goal).file.mime_type

    def is_met(self, goal: Goal, state: State) -> bool:
        """Whether a state in Fedora is already as the goal requires."""
        if goal.version is None:
            return True
        if state.filename != goal.filename or state.label in self.binary.lost:
            return False
        if self.host or state.external_url:
            has_the_type = goal.mime_type in (None, type_in(state.external_url))
            return has_the_type and plain_url(state.external_url) == plain_url(self.url(goal))
        matched = self.binary.links.get(state.label)
        has_the_bytes = bool(matched and matched.file.sha256 == self.link(goal).file.sha256)
        return has_the_bytes and is_same_type(stored_type(state), self.mime_type(goal))

    def outstanding(self) -> list[Goal]:
        """Return the snapshots to make again, from the first that is wrong or out of order."""
        labels = [state.label for state in self.binary.snapshots]
        position, done = -1, 0
        for goal in self.plan.snapshots:
            if goal.label not in labels[position + 1 :]:
                break
            if not self.is_met(goal, self.binary.snapshots[labels.index(goal.label)]):
                break
            position, done = labels.index(goal.label), done + 1
        if labels[-1:] == [PLACEHOLDER] and done == len(self.plan.snapshots):
            done = max(done - 1, 0)  # the placeholder can only go once something is newer
        return self.plan.snapshots[done:]

    def is_finished(self) -> bool:
        """Whether every goal is met, and no placeholder is left."""
        is_current = self.is_met(self.plan.current, self.binary.current)
        return is_current and not self.outstanding() and not self.binary.has_placeholder

    def links(self) -> list[FileRef]:
        """Return the files that Fedora is about to be given."""
        return [
            self.link(goal) for goal in (*self.outstanding(), self.plan.current) if goal.version
        ]

    def would_lose_bytes(self) -> bool:
        """Whether carrying out the task would overwrite a state that only Fedora holds."""
        rewritten = {None, *(goal.label for goal in self.outstanding())}
        is_only_there = (
            state.label not in self.binary.links
            for state in self.binary.states
            if state.label in rewritten
        )
        return not self.is_finished() and any(is_only_there)
