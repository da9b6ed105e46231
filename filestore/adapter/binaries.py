"""The steps in Fedora that both of the adapter's Fedora modes take."""

import io
import os
from collections.abc import Mapping
from typing import BinaryIO

from filestore.adapter.interface import Stored
from filestore.config import Settings
from filestore.digests import CheckedReader
from filestore.errors import FedoraError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.connect import connect
from filestore.fedora.server import Fedora, Resource, State
from filestore.store.root import Root


class Binaries:
    """Finds, reads and prepares the binary that has a role in a FileSet."""

    def __init__(self, settings: Settings, root: Root | None = None) -> None:
        self._settings, self._root = settings, root
        self._fedora: Fedora | None = None

    @property
    def fedora(self) -> Fedora:
        # On first use, so that the application starts, and bags are written, while it is down.
        if self._fedora is None:
            self._fedora = connect(self._settings, root=self._root)
        return self._fedora

    def owner(self, object_id: str) -> Resource | None:
        try:
            return self.fedora.find(object_id)
        except NotFoundError:
            return None

    def find(
        self, object_id: str, role: str, known: Mapping[str, str]
    ) -> tuple[Resource, State] | None:
        """The binary and its current state. `known` has the roles that a migration gave out."""
        owner = self.owner(object_id)
        if not owner:
            return None
        resources = {binary.path: binary for binary in self.fedora.contents(owner)[0]}
        states = {path: self.fedora.describe(path) for path in resources}
        types = {path: state.types for path, state in states.items()}
        for path, its_role in layout.assign_roles(owner.path, types, known).items():
            if its_role == role:
                return resources[path], states[path]
        return None

    def new_path(self, object_id: str, role: str) -> str:
        """A fixed name, so that a repeated call finds what an interrupted one made."""
        home = layout.home_of(self.fedora.base, object_id)
        self.fedora.make_file_set(home)
        return f"{home}/files/{role}"

    def protect(self, current: State) -> None:
        """Snapshot bytes that no snapshot holds, since a PUT would be the end of them."""
        if not self.fedora.has_labels:
            return
        newest = self.fedora.snapshots(current.path)[-1:]
        if not (newest and self.fedora.describe(current.path, newest[0]).holds_the_same(current)):
            # Sufia hides labels that hold `auto`. A label may not end in a bare number.
            self.fedora.snapshot(current.path, f"auto-{os.urandom(4).hex()}-before-deposit")

    def mark_role(self, path: str, role: str, before: State | None) -> None:
        """Give a binary of our making its role's RDF type, unless it had that `before`."""
        wanted = layout.ROLE_TYPES.get(role)
        if wanted and path.endswith(f"/files/{role}") and not (before and wanted in before.types):
            self.fedora.add_type(path, wanted)

    def read(self, state: State) -> BinaryIO:
        if state.external_url:
            raise FedoraError(
                f"{state.path} is external content at {state.external_url}, and not in this store."
                " Fetch that URL, or turn REPOSITORY_EXTERNAL_FILES on if the store is yours.",
                "external",
            )
        what = f"{state.path} in Fedora"
        raw = self.fedora.download(state)
        return io.BufferedReader(CheckedReader(raw, state.size, dict(state.digests), what))

    def url(self, state: State) -> str:
        return self.fedora.http.origin + state.path

    def listed(
        self, object_id: str, number: int, state: State, sha256: str | None = None
    ) -> Stored:
        url, size, created = self.url(state), state.size or 0, state.date or ""
        return Stored(
            object_id, number, url, sha256, size, state.filename, state.mime_type, created
        )

    def delete(self, object_id: str) -> None:
        if owner := self.owner(object_id):
            self.fedora.delete(owner.path)
