"""What a run on a live Fedora was asked to do, and the object that it has in hand."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from filestore.fedora.connect import connect
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import Resource
from filestore.inputs.config import Settings
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.tenants import tenancy_of
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.host import Host


@dataclass(frozen=True)
class Job:
    """The settings and flags of a run. It is sent to each worker, which connects for itself."""

    settings: Settings
    timeout: float
    rehost: bool = False
    relink_unproved: bool = False
    binary_directory: str | None = None
    withdraw_deleted: bool = False
    #: Whether our host gives files to anyone, so that restricted ones have to be named.
    is_host_open: bool = False
    is_dry_run: bool = False
    #: Whether Fedora is not empty, and is written by the plans that the objects' holds have.
    is_recovery: bool = False
    #: Those that this Fedora is proved to have had, besides FEDORA_URL's.
    other_addresses: frozenset[str | None] = frozenset()

    @property
    def fedora(self) -> Fedora:
        """This process's client for Fedora, connected at first use."""
        return _connection(self.settings, self.timeout)

    @property
    def host(self) -> Host:
        """This process's client for the web server that serves the store."""
        return _host(self.settings, self.timeout)

    @property
    def root(self) -> Root:
        """The store's root."""
        return shared_root(self.settings)

    def id_of(self, owner: FedoraPath, *, is_writing: bool = False) -> str:
        """Return the id of a resource's object. A writer first settles the store's tenants."""
        tenancy = tenancy_of(self.root.path)
        if is_writing:
            tenancy.begin(self.fedora.base, owner, dry_run=self.is_dry_run)
        return tenancy.id_of(owner)

    def linked(self, owner: FedoraPath, stored: StoredObject) -> LinkedObject:
        """Return an object as the reconciler takes it."""
        return LinkedObject(self.halves, owner, stored)

    @property
    def halves(self) -> Halves:
        """Fedora and the store together, as the reconciler takes them."""
        return Halves(self.fedora, self.root, self.settings.host)


class LiveObject(NamedTuple):
    """One object in hand: its resource in a live Fedora, and its place in the store."""

    job: Job
    id: str
    owner: Resource
    stored: StoredObject

    @property
    def linked(self) -> LinkedObject:
        """The object as the reconciler takes it."""
        return self.job.linked(self.owner.path, self.stored)


@lru_cache(4)
def shared_root(settings: Settings) -> Root:
    """Return the one Root that this process uses for these settings."""
    return Root(settings.require_root(), settings.store_id)


@lru_cache(4)
def _connection(settings: Settings, timeout: float) -> Fedora:
    return connect(settings, timeout, shared_root(settings))


_host = lru_cache(4)(Host)
