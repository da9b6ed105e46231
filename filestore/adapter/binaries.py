"""The steps in Fedora that both of the adapter's Fedora modes take."""

import io
from collections.abc import Mapping
from typing import BinaryIO

from filestore.adapter.interface import Stored
from filestore.errors import FedoraError, NotFoundError
from filestore.fedora import layout
from filestore.fedora.connect import connect
from filestore.fedora.names import true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource, State
from filestore.fs.digests import CheckedReader
from filestore.inputs.config import Settings
from filestore.store.root import Root


class Binaries:
    """Finds, reads and prepares the binary that has a role in a FileSet."""

    def __init__(self, settings: Settings, root: Root | None = None) -> None:
        self._settings, self._root = settings, root
        self._fedora: Fedora | None = None

    @property
    def fedora(self) -> Fedora:
        """The connection to Fedora."""
        # On first use, so that the application starts, and bags are written, while it is down.
        if self._fedora is None:
            self._fedora = connect(self._settings, root=self._root)
        return self._fedora

    @property
    def digest_algorithms(self) -> tuple[str, ...]:
        """The digest algorithm that Fedora uses, or all that it might if not yet reached."""
        return (self._fedora.digest_algorithm,) if self._fedora else ("sha1", "sha512")

    def owner(self, object_id: str) -> Resource | None:
        """Return the resource in Fedora that has this id, or None."""
        try:
            return self.fedora.find(object_id)
        except NotFoundError:
            return None

    def find(
        self, object_id: str, role: str, known: Mapping[str, str]
    ) -> tuple[Resource, State] | None:
        """Return the binary that has `role` and its current state, or None.

        `known` has the roles that a migration gave out.
        """
        owner = self.owner(object_id)
        if not owner:
            return None
        resources = {binary.path: binary for binary in self.fedora.contents(owner)[0]}
        states = {path: self.fedora.describe(path) for path in resources}
        types = {path: state.types for path, state in states.items()}
        for path, assigned_role in layout.assign_roles(owner.path, types, known).items():
            if assigned_role == role:
                return resources[path], states[path]
        return None

    def new_path(self, object_id: str, role: str) -> FedoraPath:
        """Create the object's FileSet if need be, and return the path for a new binary in it.

        The name is fixed, so that a repeated call finds what an interrupted one made.
        """
        home = layout.home_of(self.fedora.base, object_id)
        self.fedora.make_file_set(home)
        return home / "files" / role

    def mark_role(self, path: FedoraPath, role: str, before: State | None) -> None:
        """Give a binary of our making its role's RDF type, unless it had that `before`."""
        role_type = layout.ROLE_TYPES.get(role)
        if (
            role_type
            and path.names[-2:] == ("files", role)
            and not (before and role_type in before.types)
        ):
            self.fedora.add_type(path, role_type)

    def read(self, state: State) -> BinaryIO:
        """Open a state's bytes in Fedora, verified as they are read. Raise for a link."""
        if state.external_url:
            raise FedoraError(
                f"{state.path} is external content at {state.external_url}, and not in this store."
                " Fetch that URL, or turn REPOSITORY_EXTERNAL_FILES on if the store is yours.",
                "external",
            )
        what = f"{state.path} in Fedora"
        raw = self.fedora.download(state)
        return io.BufferedReader(CheckedReader(raw, state.size, dict(state.digests), what))

    def listed(
        self, object_id: str, number: int, state: State, sha256: str | None = None
    ) -> Stored:
        """Describe a state that Fedora holds as version `number` of a file."""
        url = self.fedora.url(state.path)
        size = state.size or 0
        created = state.date or ""
        return Stored(
            object_id,
            number,
            url,
            sha256,
            size,
            true_name(state.filename),
            state.mime_type,
            created,
        )

    def delete(self, object_id: str) -> None:
        """Delete the object's resource in Fedora, if there is one."""
        if owner := self.owner(object_id):
            self.fedora.delete(owner.path)

    def delete_file(self, object_id: str, role: str, known: Mapping[str, str]) -> None:
        """Delete the binary that has this role, if there is one, and free its name for another."""
        if binary := self.find(object_id, role, known):
            self.fedora.delete(binary[0].path)
        home = layout.home_of(self.fedora.base, object_id)
        self.fedora.http.request(
            "DELETE", home / "files" / role / "fcr:tombstone", allow=(404, 405, 410)
        )
