"""Asking our own web server whether it serves the store, before Fedora is pointed at it."""

import json
import re
from collections.abc import Iterable

from filestore.errors import ConfigurationError, FilestoreError
from filestore.fedora.http import Http
from filestore.inputs.config import Settings
from filestore.reconcile.links import FileRef
from filestore.reconcile.relinking.plans import Task
from filestore.store.objects import StoredObject
from filestore.store.root import MARKER
from filestore.store.signing import sign
from migrate.results.outcomes import step

_ANY = range(400, 500)


class Host:
    """The web server at REPOSITORY_FILESTORE_HOST."""

    def __init__(self, settings: Settings, timeout: float) -> None:
        self._settings = settings
        self._http = Http(settings.host, None, timeout, "REPOSITORY_FILESTORE_HOST")

    def _path(self, url: str) -> str:
        """Return a URL's path and query, signed for ten minutes."""
        return sign(self._settings, url, 600).removeprefix(self._http.origin)

    def require_serving(self, store_id: str) -> None:
        """Raise ConfigurationError unless the host serves the store with this id."""
        host, reason = self._settings.host, "it serves no store"
        # A plain web server over the tree has no store-id, but shows the marker.
        for name in ("store-id", MARKER):
            try:
                reply = self._http.request("GET", self._path(f"{host}/{name}"), allow=_ANY)
                if reply.status in (401, 403):
                    reason = "it refused us; is REPOSITORY_FILESTORE_SECRET the same on both sides?"
                elif reply.status == 200:
                    if json.loads(reply.data)["id"] == store_id:
                        return
                    reason = "it serves another store"
            except (ValueError, KeyError, TypeError):
                continue
            except FilestoreError as error:
                reason = (
                    "nothing answers there" if error.code == "unreachable" else _unsigned(error)
                )
                break
        raise ConfigurationError(
            f"REPOSITORY_FILESTORE_HOST ({host}) does not serve this store: {reason.rstrip('.')}."
            " Start `filestore serve` with the same settings, or pass --copy-only.",
            "host-down",
        )

    def is_open(self) -> bool:
        """Whether it gives files to anyone: by our settings, or by its own answer."""
        if not self._settings.secrets:
            return True
        if self._settings.trusted_networks:
            return False  # an answer to us would say nothing about others
        unsigned = (f"{self._settings.host}/{name}" for name in ("store-id", MARKER))
        try:
            paths = (url.removeprefix(self._http.origin) for url in unsigned)
            return any(self._http.request("HEAD", path, allow=_ANY).status == 200 for path in paths)
        except FilestoreError:
            return False  # it is not up yet, and will have the same settings

    @step("relink")
    def require_files(self, stored: StoredObject, tasks: Iterable[Task]) -> None:
        """Raise unless the host serves every file that these tasks will link to."""
        file_refs = (file_ref for task in tasks if task.host for file_ref in task.links())
        for file_ref in {
            (file_ref.version, file_ref.file.path): file_ref for file_ref in file_refs
        }.values():
            self.require_file(stored, file_ref)

    def require_file(
        self, stored: StoredObject, file_ref: FileRef, *, may_retry: bool = True
    ) -> None:
        """Raise unless a HEAD of the file's URL gives its size, and its checksum if any."""
        url = file_ref.url(self._settings.host, stored)
        try:
            reply = self._http.request("HEAD", self._path(url), allow=range(400, 600))
        except FilestoreError as error:
            if error.code == "connection-broke" and may_retry:  # it had been idle too long
                return self.require_file(stored, file_ref, may_retry=False)
            code = "host-down" if error.code == "unreachable" else "not-served"
            raise FilestoreError(_unsigned(error), code) from error
        if reply.status == 410:
            raise FilestoreError(
                f"{url} answers 410, as for an object that is withdrawn in the store."
                " `filestore revert` it, or delete it in the application too.",
                "not-served",
            )
        etag = re.fullmatch(r'"([0-9a-f]{64})"', reply.headers.get("ETag", ""))
        is_same = reply.headers.get("Content-Length") == str(file_ref.file.size) and (
            not etag or etag[1] == file_ref.file.sha256
        )
        if reply.status != 200 or not is_same:
            answer = "other bytes" if reply.status == 200 else reply.status
            is_refused = reply.status in (401, 403)
            cause = (
                "that it has our REPOSITORY_FILESTORE_SECRET" if is_refused else "the web server"
            )
            raise FilestoreError(
                f"{url} answers {answer}. Check {cause}, then retry.", "not-served"
            )
        return None


def _unsigned(error: Exception) -> str:
    """Return an error's text without the signature of any URL in it.

    A signed URL is a credential, and errors go into logs.
    """
    return re.sub(r"[?&]expires=\d+&signature=[0-9a-f]+", "", str(error))
