"""Relink: compare a binary with its plan, and make the calls that are missing.

The same procedure puts the bytes back in a rollback. It can be cut off anywhere and run again.
"""

from dataclasses import dataclass
from urllib.parse import quote

from filestore.bag.record import File
from filestore.digests import chunks_of
from filestore.errors import FedoraError
from filestore.fedora.links import Link
from filestore.fedora.server import Fedora, State
from filestore.store.objects import StoredObject
from migrate.journal import Goal, Plan
from migrate.timeline import PLACEHOLDER, Binary


@dataclass
class Relinker:
    """`host` is where Fedora is to point; without one it is to hold the bytes."""

    fedora: Fedora
    stored: StoredObject
    host: str | None
    binary: Binary
    plan: Plan

    def link(self, goal: Goal) -> Link:
        assert goal.version
        return Link(goal.version, self.stored.bag(goal.version).version.file(role=self.plan.role))

    def url(self, goal: Goal) -> str | None:
        return self.link(goal).url(self.host, self.stored) if self.host and goal.version else None

    def _is_met(self, goal: Goal, state: State) -> bool:
        if goal.version is None:
            return True
        if state.filename != goal.filename:
            return False
        if self.host:
            return state.external_url == self.url(goal)
        held = self.binary.links.get(state.label)
        return not state.external_url and bool(held) and _alike(held, self.link(goal).file)

    def outstanding(self) -> list[Goal]:
        """The snapshots to make again: the first that is wrong or out of order, and the rest."""
        labels = [state.label for state in self.binary.snapshots]
        position, done = -1, 0
        for goal in self.plan.snapshots:
            if goal.label not in labels[position + 1 :]:
                break
            if not self._is_met(goal, self.binary.snapshots[labels.index(goal.label)]):
                break
            position, done = labels.index(goal.label), done + 1
        if labels[-1:] == [PLACEHOLDER] and done == len(self.plan.snapshots):
            done = max(done - 1, 0)  # the placeholder can only go once something is newer
        return self.plan.snapshots[done:]

    def is_finished(self) -> bool:
        has_placeholder = any(state.label == PLACEHOLDER for state in self.binary.snapshots)
        return (
            not self.outstanding()
            and self._is_met(self.plan.current, self.binary.current)
            and not has_placeholder
        )

    def relink(self) -> None:
        path, etag = self.binary.path, self.binary.etag
        labels = [state.label for state in self.binary.snapshots]
        last: Goal | None = (
            self.plan.current if self._is_met(self.plan.current, self.binary.current) else None
        )
        for turn, goal in enumerate(self.outstanding()):
            # The PUT comes first: its If-Match stops us before anything is deleted.
            if not turn or not last or last[1:] != goal[1:]:
                etag, last = self._put(goal, etag), goal
            assert goal.label
            if goal.label in labels:
                self._delete(goal.label, labels)
            self.fedora.snapshot(path, goal.label)
            labels.append(goal.label)
        if not last or last[1:] != self.plan.current[1:]:
            self._put(self.plan.current, etag)
        if PLACEHOLDER in labels:
            self._try_delete(PLACEHOLDER, labels)

    def _put(self, goal: Goal, etag: str | None) -> str | None:
        link, path = self.link(goal), self.binary.path
        if url := self.url(goal):
            return self.fedora.put_external(path, url, goal.filename, link.file.mime_type, etag)
        with self.stored.open(self.stored.bag(link.version).version, link.file) as stream:
            return self.fedora.put_bytes(
                path, chunks_of(stream), goal.filename, link.file.mime_type, etag
            )

    def _delete(self, label: str, labels: list[str | None]) -> None:
        # Fedora keeps the snapshot that the current state descends from. That is the newest,
        # or after a revert an older one, and a new snapshot takes over from either.
        if labels[-1] != label and self._try_delete(label, labels):
            return
        if PLACEHOLDER in labels:
            self._try_delete(PLACEHOLDER, labels)
        if PLACEHOLDER not in labels:
            self.fedora.snapshot(self.binary.path, PLACEHOLDER)
            labels.append(PLACEHOLDER)
        if not self._try_delete(label, labels):
            raise FedoraError(
                f"Fedora will not delete the snapshot {label} of {self.binary.path}. Retry."
            )

    def _try_delete(self, label: str, labels: list[str | None]) -> bool:
        reply = self.fedora.http.request(
            "DELETE", snapshot_path(self.binary.path, label), allow=(400,)
        )
        if reply.status < 300:
            labels.remove(label)
        return reply.status < 300


def snapshot_path(binary: str, label: str | None) -> str:
    return f"{binary}/fcr:versions/{quote(label, safe='')}" if label else binary


def _alike(held: Link | None, file: File) -> bool:
    return bool(held and (held.file.sha256, held.file.mime_type) == (file.sha256, file.mime_type))
