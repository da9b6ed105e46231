"""Asking our own web server whether it serves the store, before Fedora is pointed at it."""

import json
import re
from collections.abc import Iterable

from filestore.config import Settings
from filestore.errors import ConfigurationError, FilestoreError
from filestore.fedora.http import Http
from filestore.reconcile.links import FileRef
from filestore.reconcile.relinking.plans import Task
from filestore.signing import sign
from filestore.store.objects import StoredObject
from filestore.store.root import MARKER
from migrate.outcomes import step

_ANY = range(400, 500)


class Host:
    """The web server at REPOSITORY_FILESTORE_HOST."""

    def __init__(self, settings: Settings, timeout: float) -> None:
        self._settings, self._http = (
            settings,
            Http(settings.host, None, timeout, "REPOSITORY_FILESTORE_HOST"),
        )

    def _path(self, url: str) -> str:
        return sign(self._settings, url, 600).removeprefix(self._http.origin)

    def require_serving(self, store_id: str) -> None:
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
            return any(self._http.request("HEAD", each, allow=_ANY).status == 200 for each in paths)
        except FilestoreError:
            return False  # it is not up yet, and will have the same settings

    @step("relink")
    def require_files(self, stored: StoredObject, tasks: Iterable[Task]) -> None:
        links = (link for task in tasks if task.host for link in task.links())
        for link in {(link.version, link.file.path): link for link in links}.values():
            self.require_file(stored, link)

    def require_file(self, stored: StoredObject, link: FileRef, may_repeat: bool = True) -> None:
        url = link.url(self._settings.host, stored)
        try:
            reply = self._http.request("HEAD", self._path(url), allow=range(400, 600))
        except FilestoreError as error:
            if error.code == "connection-broke" and may_repeat:  # it had been idle too long
                return self.require_file(stored, link, may_repeat=False)
            code = "host-down" if error.code == "unreachable" else "not-served"
            raise FilestoreError(_unsigned(error), code) from error
        if reply.status == 410:
            raise FilestoreError(
                f"{url} answers 410, as for an object that is withdrawn in the store."
                " `filestore revert` it, or delete it in the application too.",
                "not-served",
            )
        etag = re.fullmatch(r'"([0-9a-f]{64})"', reply.headers.get("ETag", ""))
        is_same = reply.headers.get("Content-Length") == str(link.file.size) and (
            not etag or etag[1] == link.file.sha256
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
    """A signed URL is a credential, and errors go into logs."""
    return re.sub(r"[?&]expires=\d+&signature=[0-9a-f]+", "", str(error))
