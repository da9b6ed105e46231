"""What all the requests of one gateway share: the store, and the way to Fedora."""

import fcntl
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache, partial

from filestore.errors import FedoraError, FilestoreError, InputError
from filestore.fedora.connect import GATEWAY_HEADER, dialect_of, identify, open_dialect
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.write_lock import WRITE_LOCK
from filestore.gateway.metrics import Metrics
from filestore.gateway.upstream import OwnCalls, Upstream
from filestore.inputs.config import Settings
from filestore.reconcile.background import BackgroundReconciler
from filestore.reconcile.tenants import tenancy_of
from filestore.store.lookup import locate, root_of
from filestore.store.objects import StoredObject
from filestore.store.root import MARKER


class Gateway:
    """One worker's view of the store and of Fedora. Safe to share between threads."""

    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings, self.metrics, self.root = settings, metrics, root_of(settings)
        self.url = settings.require_fedora_url()
        self.base, self.upstream = FedoraPath.listed(self.url), Upstream(self.url)
        self.tenancy = tenancy_of(self.root.path)
        # An application makes many calls on one object, whose record is then parsed once.
        self._with_id = lru_cache(32)(partial(locate, self.root))
        self._client_as = lru_cache(64)(self._make_client)
        self._dialect: type[Fedora] | None = None
        self._checked_marker: tuple[int, ...] | None = None
        self.reconciler = BackgroundReconciler(self.root, settings.host, self.fedora)
        self._spare_lock = threading.Lock()
        self._spare_lock_file = tempfile.TemporaryFile()  # noqa: SIM115

    def locate(self, owner: FedoraPath) -> StoredObject | None:
        """Return the object that a resource stands for, which need not exist yet."""
        if not owner.is_inside(self.base.root):
            return None
        try:
            return self._with_id(self.tenancy.id_of(owner))
        except InputError:
            return None

    def store_error(self) -> FilestoreError | None:
        """Why the store cannot be used now, or None if it can. Cheap enough for each request."""
        try:
            status = os.stat(f"{self.root.path}/{MARKER}")
            marker = (status.st_dev, status.st_ino, status.st_ctime_ns)
        except OSError:
            marker = None
        if marker is None or marker != self._checked_marker:
            self._with_id.cache_clear()
            try:
                self.root.open_for_writing()
            except FilestoreError as error:
                return error
            self._checked_marker = marker
        return None

    def fedora(self, credentials: tuple[str, str] | None = None) -> Fedora:
        """Return the client for our own calls: as FEDORA_USER, or else with `credentials`.

        Raises FedoraError if Fedora has yet to say which release it is, and will not now.
        """
        credentials = self.settings.fedora_auth or credentials
        if not self._dialect:
            self._dialect = identify(self._transport(credentials), self.url, self.root)
        return self._client_as(self._dialect, credentials)

    def learn_release(self, replies: Iterable[Mapping[str, str]]) -> bool:
        """Take Fedora's release from the first of these replies' headers that shows it."""
        for headers in replies:
            try:
                self._dialect = dialect_of(self.url, headers)
            except FedoraError:
                continue
            return True
        return False

    def forget_release(self) -> None:
        """Ask for Fedora's release again, since what comes back up may have been upgraded."""
        self._dialect = None

    def _transport(self, credentials: tuple[str, str] | None) -> OwnCalls:
        transport = OwnCalls(self.upstream, self.url, credentials)
        transport.headers[GATEWAY_HEADER] = "bypass"
        return transport

    def _make_client(self, dialect: type[Fedora], credentials: tuple[str, str] | None) -> Fedora:
        return open_dialect(dialect, self._transport(credentials), self.base, self._write_lock)

    def _write_lock(self) -> AbstractContextManager[object]:
        return self._lock_without_store() if self.store_error() else self.root.lock(WRITE_LOCK)

    @contextmanager
    def _lock_without_store(self) -> Iterator[None]:
        """Exclude this gateway's other workers, which are all that can write meanwhile."""
        with self._spare_lock, ExitStack() as stack:
            fcntl.lockf(self._spare_lock_file, fcntl.LOCK_EX)
            stack.callback(fcntl.lockf, self._spare_lock_file, fcntl.LOCK_UN)
            yield
