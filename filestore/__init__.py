"""Versioned BagIt bags on a plain filesystem, for binaries that used to live in Fedora.

The names exported here, `filestore.web` and `filestore.django` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from filestore.errors import (
    ConfigurationError,
    ConflictError,
    DamageError,
    FedoraError,
    FilestoreError,
    GoneError,
    InputError,
    NotFoundError,
    StorageError,
)

if TYPE_CHECKING:
    from filestore.adapter import Adapter, Stored, adapter_from_env
    from filestore.bag.record import File, Version
    from filestore.store.store import Store

__all__ = [
    "Adapter",
    "ConfigurationError",
    "ConflictError",
    "DamageError",
    "FedoraError",
    "File",
    "FilestoreError",
    "GoneError",
    "InputError",
    "NotFoundError",
    "StorageError",
    "Store",
    "Stored",
    "Version",
    "adapter_from_env",
]

# Loaded on first use, so that a command pays only for what it needs.
_HOMES = {
    "Adapter": "adapter",
    "Stored": "adapter",
    "adapter_from_env": "adapter",
    "File": "bag.record",
    "Version": "bag.record",
    "Store": "store.store",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'filestore' has no attribute {name!r}")
        return getattr(import_module(f"filestore.{_HOMES[name]}"), name)
