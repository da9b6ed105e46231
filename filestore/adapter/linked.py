"""External files on, with Fedora: a deposit writes a bag and registers its URL.

Version numbers are those of Fedora's `versionN` labels, which the application's database holds.
They are the store's numbers too, unless a deposit reached a binary before the migration did.
"""

import logging
from itertools import takewhile
from typing import BinaryIO

from filestore.adapter.bags import BagAdapter, Entry, changes
from filestore.adapter.binaries import Binaries
from filestore.adapter.interface import Stored, Upload, no_such_version
from filestore.config import Settings
from filestore.errors import FedoraError, FilestoreError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import Resource, Snapshot, State
from filestore.linking.links import Link, fedora_lock, follow, known_roles
from filestore.names import ORIGINAL
from filestore.store import notes
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject, refuse_if_withdrawn
from filestore.store.staging import staging_in

log = logging.getLogger("filestore")
_RENUMBERED = "renumbering"


class LinkedAdapter(BagAdapter):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._binaries = Binaries(settings, self._root)

    def _deposit(self, object_id: str, upload: Upload) -> Stored:
        version, file = entry = self._write_bag(object_id, upload)
        stored = locate(self._root, object_id)
        try:
            with self._root.lock(fedora_lock(stored)):
                number = self._register(stored, entry)
        except FilestoreError as error:
            raise FedoraError(
                f"Version {version.number} of {object_id} is safe on disk, but Fedora does not"
                f" know of it yet; repeat the deposit to finish. {error}",
                error.code,
            ) from error
        return self._stored(version, file, number)

    def _register(self, stored: StoredObject, entry: Entry) -> int:
        """Register, in order, every deposit up to `entry` that Fedora lacks. Gives its number."""
        version, file = entry
        role, binaries = file.role or ORIGINAL, self._binaries
        resource, current = self._find(stored, version.id, role) or (None, None)
        numbered = self._numbered(stored, current.path) if current else {}
        registered = 0
        for number, snapshot in sorted(numbered.items(), reverse=True) if current else ():
            assert current
            link = follow(stored, binaries.fedora.describe(current.path, snapshot).external_url)
            if link and link.version == version.number:
                binaries.mark_role(current.path, role, current)
                return number
            if link and link.version < version.number:
                registered = link.version
                break
        if current and file.origin and _holds(stored, current, Link(version.number, file)):
            return version.number

        since = takewhile(lambda each: each[0].number > registered, changes(stored, version, role))
        missing = [each for each in since if each == entry or not each[1].origin]
        if current and not follow(stored, current.external_url):
            binaries.fedora.protect(current)
        path = current.path if current else binaries.new_path(version.id, role)
        etag, number = resource.etag if resource else None, max(numbered, default=0)
        for each, its_file in reversed(missing):
            number = max(number + 1, each.number)
            if number != each.number:
                event = notes.event(_RENUMBERED, version=each.number, label=f"version{number}")
                with staging_in(self._root) as staging:
                    notes.write_note(staging, stored, *event)
            url = Link(each.number, its_file).url(self._settings.host, stored)
            etag = binaries.fedora.put_external(path, url, its_file.name, its_file.mime_type, etag)
            binaries.mark_role(path, role, current)
            binaries.fedora.snapshot(path, f"version{number}")
        return number

    def _find(
        self, stored: StoredObject, object_id: str, role: str
    ) -> tuple[Resource, State] | None:
        head = stored.head()
        return self._binaries.find(object_id, role, known_roles(head.version if head else None))

    def _numbered(self, stored: StoredObject, path: FedoraPath) -> dict[int, Snapshot]:
        def claim(url: str) -> int | None:
            link = follow(stored, url)
            return (None if link.file.origin else link.version) if link else 0

        return self._binaries.fedora.numbered(path, claim)

    def _in_fedora(self, object_id: str, role: str) -> tuple[StoredObject, State | None]:
        """The binary's current state, or None if the store alone has to answer."""
        stored = locate(self._root, object_id)
        if not self._root.is_awaited():
            self._root.identify()
        if head := stored.head():
            refuse_if_withdrawn(head.version)
        try:
            found = self._find(stored, object_id, role)
        except FedoraError as error:
            if not head or any(_RENUMBERED in name for name in stored.event_names()):
                raise
            log.warning("Reading %r from the store alone: %s", object_id, error)
            return stored, None
        if not found and not head:
            raise no_such_version(object_id, None, role)
        return stored, found[1] if found else None

    def open(self, object_id: str, version: int | None = None, *, role: str = ORIGINAL) -> BinaryIO:
        stored, state = self._in_fedora(object_id, role)
        if state and version is not None:
            snapshot = self._numbered(stored, state.path).get(version)
            if not snapshot:
                self._one(object_id, version, role)  # the store's, unless a label has taken it
            state = self._binaries.fedora.describe(state.path, snapshot) if snapshot else None
        link = follow(stored, state.external_url) if state else None
        if state and not link:
            return self._binaries.read(state)
        return super().open(object_id, link.version if link and version else version, role=role)

    def versions(self, object_id: str, *, role: str = ORIGINAL) -> list[Stored]:
        stored, current = self._in_fedora(object_id, role)
        if not current:
            return super().versions(object_id, role=role)
        found, labelled = {}, []
        for number, snapshot in self._numbered(stored, current.path).items():
            state = self._binaries.fedora.describe(current.path, snapshot)
            if link := follow(stored, state.external_url):
                found[number] = self._stored(stored.bag(link.version).version, link.file, number)
                labelled.append(link.file)
            else:
                found[number] = self._binaries.listed(object_id, number, state)
        # The store also has what Fedora never snapshotted, and what it has yet to be told.
        head = stored.head()
        for age, (version, file) in enumerate(changes(stored, head.version, role) if head else ()):
            if file not in labelled and not (age and file.origin and file.origin.get("label")):
                found.setdefault(version.number, self._stored(version, file))
        return [found[number] for number in sorted(found)]

    def _current_url(self, object_id: str, role: str) -> str:
        stored, state = self._in_fedora(object_id, role)
        if state and not follow(stored, state.external_url):
            return self._binaries.fedora.url(state.path)
        return super()._current_url(object_id, role)

    def delete(
        self, object_id: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        super().delete(object_id, author=author, message=message)
        self._binaries.delete(object_id)


def _holds(stored: StoredObject, current: State, link: Link) -> bool:
    """Whether Fedora's current state is this migrated file, as bytes or as a link."""
    if current.external_url:
        return follow(stored, current.external_url) == link
    digests = link.file.digests
    return current.filename == link.file.name and any(
        digests.get(name) == digest for name, digest in current.digests.items()
    )
