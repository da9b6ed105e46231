"""External files off: a deposit sends its bytes to Fedora, and writes nothing to disk."""

import threading
from collections.abc import Iterator
from typing import BinaryIO

from filestore.adapter.binaries import Binaries
from filestore.adapter.interface import Adapter, Stored, Upload, check_expected, no_such_version
from filestore.bag.names import ORIGINAL, check_mime_type, check_role, guess_mime_type
from filestore.errors import ConflictError, FedoraError
from filestore.fedora.names import name_for_fedora, true_name
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import Snapshot, State
from filestore.fs.digests import Content, Hasher, Readable, check_promise, chunks_of
from filestore.inputs.config import Settings
from filestore.store.change import opened


class FedoraAdapter(Adapter):
    """The adapter that keeps files in Fedora, with a snapshot for each version."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._binaries = Binaries(settings)
        # Fedora cannot write and snapshot in one step. Threads take turns; a rival process
        # is noticed afterwards.
        self._locks = [threading.Lock() for _ in range(64)]

    def _numbered(self, path: FedoraPath) -> dict[int, Snapshot]:
        return self._binaries.fedora.numbered(path, lambda url: 0)

    def _deposit(self, object_id: str, upload: Upload) -> Stored:
        binaries = self._binaries
        role = check_role(upload.role)
        mime_type = upload.mime_type and check_mime_type(upload.mime_type)
        lock = self._locks[hash(object_id) % len(self._locks)]
        with lock, opened(upload.source) as (stream, source_name, _):
            name = source_name if upload.filename is None else upload.filename
            resource, before = binaries.find(object_id, role, {}) or (None, None)
            numbered = self._numbered(before.path) if before else {}
            number = max(numbered, default=0)
            check_expected(object_id, number, upload.expected_version)
            if before:
                binaries.fedora.protect(before)
                numbered = self._numbered(before.path)  # a memento is a version like any other
                number = max(numbered, default=0)
                if true_name(before.filename) == name and not before.external_url:
                    mime_type = mime_type or before.mime_type
            path = before.path if before else binaries.new_path(object_id, role)
            hasher = Hasher([binaries.fedora.digest_algorithm])
            binaries.fedora.put_bytes(
                path,
                _checked(stream, hasher, upload),
                name_for_fedora(name),
                mime_type or guess_mime_type(name),
                resource.etag if resource else None,
            )
            binaries.mark_role(path, role, before)
            written = _confirmed(binaries.fedora.describe(path), hasher.content())
            state = binaries.fedora.describe(path, numbered[number]) if number else None
            if not state or upload.even_if_unchanged or not state.holds_the_same(written):
                number += 1
                binaries.fedora.snapshot(path, f"version{number}")
                snapshot = self._numbered(path).get(number)
                if not snapshot:
                    raise FedoraError(
                        f"{binaries.fedora.name} counts no new version of {path} for the same"
                        " bytes. Drop even_if_unchanged, or turn REPOSITORY_EXTERNAL_FILES on.",
                        "fedora-refused",
                    )
                state = binaries.fedora.describe(path, snapshot)
            _confirmed(state, hasher.content())
            return binaries.listed(object_id, number, state, hasher.content().sha256)

    def _current(self, object_id: str, role: str) -> State:
        binary = self._binaries.find(object_id, role, {})
        if not binary:
            raise no_such_version(object_id, None, role)
        return binary[1]

    def open(self, object_id: str, version: int | None = None, *, role: str = ORIGINAL) -> BinaryIO:
        """Open the binary in Fedora, or the snapshot of it that has this version number."""
        state = self._current(object_id, role)
        if version is not None:
            snapshot = self._numbered(state.path).get(version)
            if not snapshot:
                raise no_such_version(object_id, version, role)
            state = self._binaries.fedora.describe(state.path, snapshot)
        return self._binaries.read(state)

    def versions(self, object_id: str, *, role: str = ORIGINAL) -> list[Stored]:
        """Return a version for each numbered snapshot of the binary, oldest first."""
        path = self._current(object_id, role).path
        binaries = self._binaries
        return [
            binaries.listed(object_id, number, binaries.fedora.describe(path, snapshot))
            for number, snapshot in sorted(self._numbered(path).items())
        ]

    def _current_url(self, object_id: str, role: str) -> str:
        return self._binaries.fedora.url(self._current(object_id, role).path)

    def delete(
        self, object_id: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Delete the object in Fedora. The author and the message are not recorded."""
        self._binaries.delete(object_id)

    def delete_file(
        self, object_id: str, role: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Delete the binary in Fedora. The author and the message are not recorded."""
        self._binaries.delete_file(object_id, check_role(role), {})


def _checked(stream: Readable, hasher: Hasher, upload: Upload) -> Iterator[bytes]:
    """Yield an upload's chunks, and raise at the end if it lacks its promised size or digest."""
    for chunk in chunks_of(stream):
        hasher.update(chunk)
        yield chunk
    # Raising before the body is closed makes Fedora drop the request.
    check_promise(hasher.content(), upload.size, {"sha256": upload.sha256} if upload.sha256 else {})


def _confirmed(state: State, uploaded: Content) -> State:
    """Return `state`, or raise if it does not hold the bytes that were uploaded."""
    shared = state.digests.keys() & uploaded.digests.keys()
    if state.size != uploaded.size or any(
        state.digests[name] != uploaded.digests[name] for name in shared
    ):
        raise ConflictError(
            f"{state.path} does not hold the bytes that were sent: someone else wrote to it, or"
            " they were damaged on the way. Repeat the deposit."
        )
    return state
