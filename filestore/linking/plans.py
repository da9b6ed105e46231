"""What Fedora must end up holding of a binary, and how far it is from that."""

from dataclasses import dataclass
from typing import NamedTuple

from filestore.fedora.states import State
from filestore.linking.links import Link
from filestore.linking.survey import PLACEHOLDER, Binary
from filestore.store.objects import StoredObject


class Goal(NamedTuple):
    """A state that Fedora must hold: one version's file, under this name. No version: as it is."""

    label: str | None
    version: int | None
    filename: str


class Plan(NamedTuple):
    role: str
    snapshots: list[Goal]
    current: Goal


def plan_for(binary: Binary, earlier: Plan | None) -> Plan:
    """What Fedora holds now; or, after an interruption, what it held and what was added since."""
    versions = {label: link.version for label, link in binary.links.items()}
    *snapshots, current = (
        Goal(state.label, versions.get(state.label), state.filename)
        for state in binary.states
        if not state.is_permanent
    )
    if earlier:
        labels = {goal.label for goal in earlier.snapshots}
        snapshots = [*earlier.snapshots, *(goal for goal in snapshots if goal.label not in labels)]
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

    def link(self, goal: Goal) -> Link:
        assert goal.version
        return Link(goal.version, self.stored.bag(goal.version).version.file(role=self.plan.role))

    def url(self, goal: Goal) -> str | None:
        return self.link(goal).url(self.host, self.stored) if self.host and goal.version else None

    def is_met(self, goal: Goal, state: State) -> bool:
        if goal.version is None:
            return True
        if state.filename != goal.filename or state.external_url != self.url(goal):
            return False
        held, file = self.binary.links.get(state.label), self.link(goal).file
        return bool(
            held and (held.file.sha256, held.file.mime_type) == (file.sha256, file.mime_type)
        )

    def outstanding(self) -> list[Goal]:
        """The snapshots to make again: the first that is wrong or out of order, and the rest."""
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
        is_current = self.is_met(self.plan.current, self.binary.current)
        return is_current and not self.outstanding() and not self.binary.has_placeholder

    def links(self) -> list[Link]:
        """The files that Fedora is about to be given."""
        return [self.link(goal) for goal in (*self.outstanding(), self.plan.current)]
