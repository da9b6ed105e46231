"""Making a purged object's names and titles unreadable in an index.

Deleting rows is not enough. Their bytes stay in free pages, and FTS5 keeps a deleted word in
its old segments, and once more in the marker of its deletion.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

from filestore.index.database import index_path
from filestore.inputs.config import Settings
from filestore.inventory import catalogue, tables, totals
from filestore.inventory.text_index import changing_text
from filestore.inventory.updating import Inventory
from filestore.previews.cache import PreviewCache
from filestore.store.lookup import at
from filestore.store.root import Root


def erase_from_store(settings: Settings, root: Root, addresses: Sequence[str]) -> None:
    """Erase purged objects from the store's index, and from any left in its default place."""
    _erase(settings, root, addresses)
    if settings.index:
        _erase(replace(settings, index=None), root, addresses)


def erase_from_replica(directory: str, addresses: Sequence[str]) -> None:
    """Erase purged objects from the index that a replica has if it was ever used as a store."""
    _erase(Settings(), Root(directory), addresses)


def _erase(settings: Settings, root: Root, addresses: Sequence[str]) -> None:
    path = index_path(settings, root)
    for address in addresses:
        PreviewCache.beside(path).forget(address)
    if not addresses or not os.path.exists(path):
        return
    with Inventory(settings, root).for_writing() as database:
        with tables.writing(database):
            with changing_text(database) as texts:
                for address in addresses:
                    catalogue.enter(database, texts, at(root, address))
            totals.update(database, addresses)
            for table in ("words", "names"):
                database.execute(f"INSERT INTO {table} ({table}) VALUES ('optimize')")
        database.execute("VACUUM")
        # We never ask for a write-ahead log, but an administrator may have.
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
