"""External files on, with Fedora: a deposit writes a bag and registers its URL.

Version numbers are those of Fedora's `versionN` labels, which the application's database holds.
They are the store's numbers too, unless a deposit reached a binary before the migration did, or
the gateway has written to the object.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice, takewhile
from typing import BinaryIO

from filestore.adapter.bags import BagAdapter, Entry, changes
from filestore.adapter.binaries import Binaries
from filestore.adapter.interface import Stored, Upload, no_such_version
from filestore.bag.names import ORIGINAL, check_mime_type, check_role
from filestore.bag.record import File, Version
from filestore.errors import ConfigurationError, FedoraError, FilestoreError
from filestore.fedora.four import STUB_DIGESTS
from filestore.fedora.layout import home_of
from filestore.fedora.names import name_for_fedora, true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import Resource, Snapshot, State
from filestore.inputs.config import Settings
from filestore.reconcile import flags, marks
from filestore.reconcile.holding import refuse_link_to_nothing
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.links import (
    FileRef,
    fedora_lock,
    follows_fedora,
    is_into,
    known_roles,
    label_of,
    resolve_link,
    was_migrated,
)
from filestore.reconcile.reconciler import reconcile
from filestore.reconcile.relinking.journal import has_journal
from filestore.reconcile.relinking.relink import finish_relinking
from filestore.reconcile.tenants import tenancy_of
from filestore.reconcile.writes import check_before_deposit, left_to_the_background
from filestore.store import holds, sidecars, witness
from filestore.store.change import opened
from filestore.store.commit import commit
from filestore.store.edits import depositing
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject, refuse_if_withdrawn
from filestore.store.staging import staging_in

log = logging.getLogger("filestore")
_RENUMBERED = "renumbering"


class LinkedAdapter(BagAdapter):
    """The adapter that keeps files in bags, and links to them from Fedora."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._binaries = Binaries(settings, self._root)

    def _deposit(self, object_id: str, upload: Upload) -> Stored:
        stored = locate(self._root, object_id)
        self._root.open_for_writing()
        self._check_halves(stored, object_id)
        with ExitStack() as locked:
            commit_and_lock = partial(self._commit_and_lock, locked)
            version, file = entry = self._write_bag(object_id, upload, commit_and_lock)
            try:
                self._finish_relinking(stored, object_id)
                with self._keeping_rdf(stored, object_id):
                    number = self._register(stored, entry)
            except FilestoreError as error:
                raise FedoraError(
                    f"Version {version.number} of {object_id} is safe on disk, but Fedora does not"
                    f" know of it yet; repeat the deposit to finish. {error}",
                    error.code,
                ) from error
        return self._stored(version, file, number)

    def _linked(self, stored: StoredObject, object_id: str) -> LinkedObject:
        fedora = self._binaries.fedora
        halves = Halves(fedora, self._root, self._settings.host)
        return halves.of(stored) or LinkedObject(halves, home_of(fedora.base, object_id), stored)

    def _check_halves(self, stored: StoredObject, object_id: str) -> None:
        """Raise if either half has gone back in time. A deposit does not wait for Fedora."""
        base = FedoraPath.listed(self._settings.require_fedora_url())
        first = tenancy_of(self._root.path).first_container()
        if first is not None and base.key.partition("/")[0] != first:
            raise ConfigurationError(
                f"The store serves several containers, and the adapter only /rest/{first}."
                " Set FEDORA_URL to that, or write through the gateway."
            )
        witness.begin_watching(self._root)
        try:
            check_before_deposit(self._linked(stored, object_id))
        except FedoraError as error:
            if hold := holds.read(self._root, stored.address):
                raise hold.error from error
            if witness.may_have_gone_back(self._root):
                raise FedoraError(
                    "The store was restored, so it takes no deposit that it cannot check with"
                    f" Fedora. Start Fedora, then run `filestore-migrate recover`. {error}",
                    error.code,
                ) from error

    @contextmanager
    def _keeping_rdf(self, stored: StoredObject, object_id: str) -> Iterator[None]:
        """Reconcile the object after the block's writes, in a store that keeps metadata."""
        if not flags.keeps_metadata(self._root):
            yield
            return
        linked = self._linked(stored, object_id)
        linked.mark_dirty(marks.Write(marks.CHANGE, linked.owner.key))
        yield
        with left_to_the_background(linked):
            reconcile(linked)

    def _commit_and_lock(
        self, locked: ExitStack, object_id: str, upload: Upload, expected: int | None
    ) -> Version:
        """Receive an upload, take the object's lock into `locked`, and commit.

        So no one sees a deposit that Fedora is about to hear of, and takes Fedora to be behind.
        The file gets the digest that Fedora would show, so that the gateway need not read it.
        """
        role = check_role(upload.role)
        algorithms = self._binaries.digest_algorithms
        mime_type = check_mime_type(upload.mime_type) if upload.mime_type else ""
        promised = {"sha256": upload.sha256} if upload.sha256 else None
        with staging_in(self._root) as staging:
            with opened(upload.source) as (stream, source_name, modified):
                content = staging.receive(stream, upload.size, promised, also=algorithms)
            name = source_name if upload.filename is None else upload.filename
            digests = {algorithm: content.digests[algorithm] for algorithm in algorithms}
            file = File(name, "", role, mime_type, content.size, content.sha256, modified, digests)
            edit = depositing(
                file, upload.author, upload.message, even_if_unchanged=upload.even_if_unchanged
            )
            stored = locate(self._root, object_id)
            locked.enter_context(self._root.lock(fedora_lock(stored)))
            return commit(staging, stored, object_id, [edit], expected)

    def _finish_relinking(self, stored: StoredObject, object_id: str) -> None:
        """Finish a relink that a killed migration left, which may have an older state current."""
        if has_journal(stored) and (owner := self._binaries.owner(object_id)):
            fedora, host = self._binaries.fedora, self._settings.host
            finish_relinking(fedora, self._root, stored, owner.path, host)

    def _register(self, stored: StoredObject, entry: Entry) -> int:
        """Link and snapshot in Fedora, in order, every deposit up to `entry` that it lacks.

        Returns the number of the `versionN` label that `entry` has there.
        """
        version, file = entry
        role = file.role or ORIGINAL
        binaries = self._binaries
        resource, current = self._find(stored, version.id, role) or (None, None)
        numbered = self._numbered(stored, current.path) if current else {}
        registered = 0
        for number, snapshot in sorted(numbered.items(), reverse=True):
            assert current  # without a binary there are no snapshots
            link = resolve_link(
                stored, binaries.fedora.describe(current.path, snapshot).external_url
            )
            if link and link.version == version.number:
                binaries.mark_role(current.path, role, current)
                return number
            # The gateway gives bytes their role, name and type in later versions.
            if link and file.origin and link.file.sha256 == file.sha256:
                return number
            if link and link.version < version.number:
                registered = link.version
                break
        if current and file.origin and _holds(stored, current, FileRef(version.number, file)):
            return version.number

        since = takewhile(
            lambda change: change[0].number > registered, changes(stored, version, role)
        )
        missing = [change for change in since if change == entry or not change[1].origin]
        if current and not resolve_link(stored, current.external_url):
            binaries.fedora.protect(current)
            numbered = self._numbered(stored, current.path)  # a memento is a version like any other
        path = current.path if current else binaries.new_path(version.id, role)
        etag = resource.etag if resource else None
        number = max(numbered, default=0)
        for deposit, deposited_file in reversed(missing):
            number = max(number + 1, _preferred_number(stored, deposit.number))
            if number != deposit.number:
                event = sidecars.event(
                    _RENUMBERED, version=deposit.number, label=f"version{number}"
                )
                with staging_in(self._root) as staging:
                    sidecars.write_note(staging, stored, *event)
            url = FileRef(deposit.number, deposited_file).url(self._settings.host, stored)
            name = name_for_fedora(deposited_file.name)
            etag = binaries.fedora.put_external(path, url, name, deposited_file.mime_type, etag)
            binaries.mark_role(path, role, current)
            binaries.fedora.snapshot(path, f"version{number}")
        return number

    def _find(
        self, stored: StoredObject, object_id: str, role: str
    ) -> tuple[Resource, State] | None:
        head = stored.head()
        return self._binaries.find(object_id, role, known_roles(head.version if head else None))

    def _numbered(self, stored: StoredObject, path: FedoraPath) -> dict[int, Snapshot]:
        """Return a binary's snapshots by the version numbers that callers know them by."""

        def claim(url: str) -> int | None:
            link = resolve_link(stored, url)
            if link and was_migrated(link.file):
                return None
            return _preferred_number(stored, link.version) if link else 0

        return self._binaries.fedora.numbered(path, claim)

    @contextmanager
    def _in_fedora(
        self, object_id: str, role: str, *, by_number: bool
    ) -> Iterator[tuple[StoredObject, State | None]]:
        """Lock the object, and yield it with its binary's current state.

        The state is None if the store alone has to answer.

        No relink is under way, or half done, until the block ends.
        """
        stored = locate(self._root, object_id)
        if not self._root.is_yet_to_be_created():
            self._root.identify()
        with ExitStack() as locks:
            locks.enter_context(self._root.lock_shared(fedora_lock(stored)))
            if has_journal(stored):
                locks.close()
                locks.enter_context(self._root.lock(fedora_lock(stored)))
            if head := stored.head():
                refuse_if_withdrawn(head.version)
            try:
                self._finish_relinking(stored, object_id)
                binary = self._find(stored, object_id, role)
            except FedoraError as error:
                if not head or (by_number and _is_renumbered(stored)):
                    raise
                log.warning("Reading %r from the store alone: %s", object_id, error)
                binary = None
            if not binary and not head:
                raise no_such_version(object_id, None, role)
            yield stored, binary[1] if binary else None

    def open(self, object_id: str, version: int | None = None, *, role: str = ORIGINAL) -> BinaryIO:
        """Open a version of the file: in its bag, or in Fedora if it is not migrated yet."""
        with self._in_fedora(object_id, role, by_number=version is not None) as (stored, state):
            if state and version is not None:
                snapshot = self._numbered(stored, state.path).get(version)
                if not snapshot and version not in self._versions(stored, state, role):
                    raise no_such_version(object_id, version, role)
                state = self._binaries.fedora.describe(state.path, snapshot) if snapshot else None
            link = self._link(stored, state) if state else None
            if state and not link:
                return self._binaries.read(state)
            if link and version:
                return stored.open(stored.bag(link.version).version, link.file)
            return super().open(object_id, version, role=role)

    def _link(self, stored: StoredObject, state: State) -> FileRef | None:
        """Return the stored file that a state links to, or None. Raise if the link is broken."""
        if state.digests == STUB_DIGESTS and not state.external_url:
            raise FedoraError(
                f"{state.path} has lost its link, since its MIME type was set in Fedora."
                " `filestore-migrate run` links it again.",
                "lost-link",
            )
        link = resolve_link(stored, state.external_url)
        if state.external_url and not link and is_into(stored, state.external_url):
            refuse_link_to_nothing(self._linked(stored, stored.id), state.external_url)
        return link

    def versions(self, object_id: str, *, role: str = ORIGINAL) -> list[Stored]:
        """Return every version that Fedora or the store has of the file, oldest first."""
        with self._in_fedora(object_id, role, by_number=True) as (stored, current):
            if not current:
                return super().versions(object_id, role=role)
            return [listed for _, listed in sorted(self._versions(stored, current, role).items())]

    def _versions(self, stored: StoredObject, current: State, role: str) -> dict[int, Stored]:
        by_number, labelled = {}, []
        for number, snapshot in self._numbered(stored, current.path).items():
            state = self._binaries.fedora.describe(current.path, snapshot)
            if link := resolve_link(stored, state.external_url):
                by_number[number] = self._stored(
                    stored.bag(link.version).version, link.file, number
                )
                labelled.append(link.file)
            else:
                by_number[number] = self._binaries.listed(stored.id, number, state)
        # The store also has what Fedora never snapshotted, and what it has yet to be told.
        head = stored.head()
        for age, (version, file) in enumerate(changes(stored, head.version, role) if head else ()):
            is_newest = age == 0
            if file.origin and not was_migrated(file):
                # Of the gateway's versions, most only describe the same bytes anew.
                is_unlisted = is_newest and file.sha256 not in [
                    labelled_file.sha256 for labelled_file in labelled[-1:]
                ]
            else:
                is_unlisted = file not in labelled and (is_newest or not label_of(file))
            if is_unlisted:
                by_number.setdefault(version.number, self._stored(version, file))
        return by_number

    def _current_url(self, object_id: str, role: str) -> str:
        with self._in_fedora(object_id, role, by_number=False) as (stored, state):
            if state and not self._link(stored, state):
                return self._binaries.fedora.url(state.path)
            return super()._current_url(object_id, role)

    def delete(
        self, object_id: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Withdraw the object in the store, and then delete it in Fedora."""
        super().delete(object_id, author=author, message=message)
        if self._root.is_yet_to_be_created():
            return self._binaries.delete(object_id)
        self._root.open_for_writing()
        with self._root.lock(fedora_lock(locate(self._root, object_id))):
            return self._binaries.delete(object_id)

    def delete_file(
        self, object_id: str, role: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Mark the file as deleted in the store, and then delete its binary in Fedora."""
        check_role(role)
        self._root.open_for_writing()
        stored = locate(self._root, object_id)
        with self._root.lock(fedora_lock(stored)):
            # Earlier versions count too: a call that was cut off has taken it out of the newest.
            known: dict[str, str] = {}
            for version in stored.history():
                known |= known_roles(version)
            super().delete_file(object_id, role, author=author, message=message)
            self._binaries.delete_file(object_id, role, known)


def _preferred_number(stored: StoredObject, number: int) -> int:
    """Return the label number that a deposit should have, or 0 for the next free one.

    That is its version's number, unless the gateway's many versions would leave a gap.

    ActiveFedora makes its next label by counting the snapshots, so after a gap it would clash.
    """
    earlier = islice(stored.history(), number)
    return 0 if any(map(_is_from_reconciler, earlier)) else number


def _is_from_reconciler(version: Version) -> bool:
    """Whether a version follows a write to Fedora, and so has no label of its own there."""
    return follows_fedora(version) or (
        "roles" in version.source and "migrated" not in version.source
    )


def _is_renumbered(stored: StoredObject) -> bool:
    """Whether only Fedora knows which version has which number."""
    return any(_RENUMBERED in name for name in stored.event_names()) or any(
        map(_is_from_reconciler, stored.history())
    )


def _holds(stored: StoredObject, current: State, link: FileRef) -> bool:
    """Whether Fedora's current state is this migrated file, as bytes or as a link."""
    if current.external_url:
        return resolve_link(stored, current.external_url) == link
    digests = link.file.digests
    return link.file.name in (current.filename, true_name(current.filename)) and any(
        digests.get(name) == digest for name, digest in current.digests.items()
    )
