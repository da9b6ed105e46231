"""Every resource that the store has a record of, in a table on disk, in the order to make them."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

from filestore.bag.record import Version
from filestore.errors import ConfigurationError, FilestoreError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP, TYPE
from filestore.fedora.server import Fedora
from filestore.linking.links import origin_key, origin_server
from filestore.store.lookup import at
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.metadata import records
from migrate.metadata.ntriples import Triple
from migrate.metadata.resources import Resource, root_of
from migrate.outcomes import Outcome

# Where two objects keep one resource, the lowest rank counts, and then the newest record.
_ITS_OWN, _ANOTHERS, _UNDESCRIBED = 0, 1, 2


@dataclass(frozen=True)
class Entry:
    """One resource to make. `resource` is under the new Fedora's URLs."""

    object_id: str
    resource: Resource
    #: Its path in the Fedora that it came from, by which the store knows it.
    old_path: FedoraPath
    role: str | None
    is_described: bool
    #: On an object's first entry: whether this run has made any of its resources.
    is_new: bool


class Catalogue:
    def __init__(self, database: sqlite3.Connection, fedora: Fedora) -> None:
        self._database, self._fedora = database, fedora
        #: The key of the container that the resources were in.
        self.old_base = fedora.base.key
        self._bases: set[str] = set()
        database.execute(
            "CREATE TABLE resources (key TEXT PRIMARY KEY, depth INTEGER, id TEXT, rank INTEGER,"
            " date TEXT, role TEXT, text TEXT, has_failed INTEGER DEFAULT 0,"
            " is_new INTEGER DEFAULT 0)"
        )

    def fill(self, root: Root) -> Iterator[Outcome]:
        """Yields a failure for each object that cannot be read."""
        for address in root.addresses():
            stored = at(root, address)
            try:
                head = None if stored.is_purged() else stored.head()
                if head and not head.version.withdrawn:
                    self._add_object(stored, head.version)
            except (FilestoreError, OSError) as error:
                yield Outcome(stored.id).fail(error)
        self._choose_base()
        self._database.execute("CREATE INDEX by_depth ON resources (depth, key)")
        self._database.execute("CREATE INDEX by_id ON resources (id, key)")

    def _add_object(self, stored: StoredObject, head: Version) -> None:
        record = records.newest_record(stored)
        is_from_fedora = record and "base" in record.version.source
        for resource in record.resources if record and is_from_fedora else ():
            assert record
            source, path = record.version.source, resource.path
            self._bases.add(source["base"])
            is_inside = path.key.startswith(f"{FedoraPath.listed(source['uri']).key}/")
            rank = _ITS_OWN if resource.uri == source["uri"] or is_inside else _ANOTHERS
            self._add(head, resource, rank, record.version.created, source["roles"].get(path.key))
        # What was uploaded since the last record was kept.
        for file in (
            each for each in head.files if origin_key(each) and origin_server(each) is not None
        ):
            uri = (file.origin or {})["uri"]
            types = [f"{LDP}NonRDFSource", *filter(None, [layout.ROLE_TYPES.get(file.role or "")])]
            triples = frozenset(Triple(f"<{uri}>", f"<{TYPE}>", f"<{each}>") for each in types)
            self._add(head, Resource(uri, triples), _UNDESCRIBED, head.created, file.role)

    def _add(
        self, head: Version, resource: Resource, rank: int, date: str, role: str | None
    ) -> None:
        path, text = resource.path, records.write([resource]).decode()
        self._database.execute(
            "INSERT INTO resources (key, depth, id, rank, date, role, text) VALUES (?,?,?,?,?,?,?)"
            " ON CONFLICT (key) DO UPDATE SET id = excluded.id, rank = excluded.rank,"
            " date = excluded.date, role = excluded.role, text = excluded.text"
            " WHERE excluded.rank < rank OR (excluded.rank = rank AND excluded.date > date)",
            (path.key, len(path.key.split("/")), head.id, rank, date, role, text),
        )

    def _choose_base(self) -> None:
        """The container of FEDORA_URL's name, or else the only one that the store has."""
        if not self._bases:
            raise ConfigurationError(
                "The store has no metadata to rebuild from. `filestore-migrate run --with-metadata`"
                " or `from-backup --with-metadata` puts it there."
            )
        if next(self._select("LIMIT 1"), None):
            return
        if len(self._bases) > 1 or "" in self._bases:
            names = ", ".join(f"/rest/{each}" for each in sorted(self._bases))
            raise ConfigurationError(
                f"The store has nothing from {self._fedora.base}. End FEDORA_URL in: {names}."
            )
        (self.old_base,) = self._bases

    def _select(self, rest: str, *values: object, columns: str = "1") -> Iterator[tuple[str, ...]]:
        # '0' is the character after '/'.
        inside = "(? = '' OR key = ? OR (key > ? || '/' AND key < ? || '0'))"
        query = f"SELECT {columns} FROM resources WHERE {inside} {rest}"
        return iter(self._database.execute(query, (*[self.old_base] * 4, *values)))

    def _entries(self, rest: str, *values: object) -> Iterator[Entry]:
        fedora = self._fedora
        new_root, old = fedora.url(fedora.base.root), FedoraPath() / self.old_base
        for object_id, rank, role, text, is_new in self._select(
            rest, *values, columns="id, rank, role, text, is_new"
        ):
            (kept,) = records.read(text)
            root = root_of(kept.uri)
            moved = kept.moved((f"{root}{old}", fedora.url(fedora.base)), (root, new_root))
            yield Entry(object_id, moved, kept.path, role, int(rank) != _UNDESCRIBED, bool(is_new))

    def count_objects(self) -> int:
        return int(next(self._select("", columns="count(DISTINCT id)"))[0])

    def count_elsewhere(self) -> int:
        """The resources that lay outside the container."""
        (everything,) = self._database.execute("SELECT count(*) FROM resources").fetchone()
        return int(everything) - int(next(self._select("", columns="count(*)"))[0])

    def levels(self) -> Iterator[Iterator[Entry]]:
        """Parents first: Fedora fills a gap in a path with something that cannot be replaced."""
        for (depth,) in list(self._select("ORDER BY depth", columns="DISTINCT depth")):
            yield self._entries("AND depth = ? AND NOT has_failed ORDER BY key", depth)

    def objects(self) -> Iterator[list[Entry]]:
        entries = self._entries("AND NOT has_failed ORDER BY id, key")
        return (list(group) for _, group in groupby(entries, lambda entry: entry.object_id))

    def note_made(self, object_id: str) -> None:
        first = "SELECT min(key) FROM resources WHERE id = ?"
        query = f"UPDATE resources SET is_new = 1 WHERE key = ({first})"
        self._database.execute(query, (object_id,))

    def give_up(self, object_id: str) -> None:
        self._database.execute("UPDATE resources SET has_failed = 1 WHERE id = ?", (object_id,))

    def _old_key(self, path: FedoraPath) -> str:
        below = path.names[len(self._fedora.base.names) :]
        return "/".join(filter(None, (self.old_base, *below)))

    def entry_at(self, path: FedoraPath) -> Entry | None:
        return next(self._entries("AND key = ?", self._old_key(path)), None)

    def leads_to_an_entry(self, path: FedoraPath) -> bool:
        key = self._old_key(path)
        return bool(
            next(self._select("AND key > ? || '/' AND key < ? || '0' LIMIT 1", key, key), None)
        )
