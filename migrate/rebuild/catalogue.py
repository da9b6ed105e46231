"""Every resource that the store has a record of, in a table on disk, in the order to make them."""

import sqlite3
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

from filestore import times
from filestore.bag.record import File, Version
from filestore.errors import ConfigurationError, FilestoreError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP, TYPE
from filestore.fedora.server import Fedora
from filestore.reconcile import marks
from filestore.reconcile.links import origin_key, origin_server
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.ntriples import Triple
from filestore.reconcile.metadata.resources import Resource, root_of
from filestore.reconcile.tenants import container_of, tenancy_of
from filestore.store.lookup import at
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.rebuild.closing import (
    public_grants,
    targets_of_grants,
    why_behind,
    without_public_grants,
)
from migrate.results.outcomes import EMPTY, Outcome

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
    #: Why its object is closed to the public, if it is.
    why_closed: str | None = None


class Catalogue:
    """The resources to make in Fedora, in a SQLite database so that memory stays flat."""

    def __init__(self, database: sqlite3.Connection, fedora: Fedora) -> None:
        self._database, self._fedora = database, fedora
        #: The key of the container that the resources were in.
        self.old_base = fedora.base.key
        self._bases: set[str] = set()
        database.execute(
            "CREATE TABLE resources (key TEXT PRIMARY KEY, depth INTEGER, id TEXT, rank INTEGER,"
            " date TEXT, role TEXT, text TEXT, has_failed INTEGER DEFAULT 0,"
            " is_new INTEGER DEFAULT 0, why_closed TEXT)"
        )
        database.execute("CREATE TABLE grants (key TEXT, target TEXT)")
        #: When the newest RDF in the catalogue was read from Fedora.
        self.newest_metadata: str | None = None

    def fill(self, root: Root) -> Iterator[Outcome]:
        """Add every object. Yields a failure for each that cannot be read."""
        for address in root.addresses():
            stored = at(root, address)
            try:
                self.add_object(stored, why_behind(root, stored))
            except (FilestoreError, OSError) as error:
                yield Outcome(stored.id).fail(error)
        for address, mark in marks.dirty(root):
            is_inside = mark.owner and mark.owner.is_inside(self._fedora.base)
            if mark.owner and is_inside and mark.has_changes and not at(root, address).numbers():
                yield from self._name_if_lost(tenancy_of(root.path).id_of(mark.owner), mark.owner)
        self._choose_base()
        self.finish()

    def _name_if_lost(self, object_id: str, written: FedoraPath) -> Iterator[Outcome]:
        """Name a resource that was written and never reached a bag."""
        if not self._database.execute(
            "SELECT 1 FROM resources WHERE key = ?", (written.key,)
        ).fetchone():
            note = ("lost-write", f"{written} was written, and had not reached the store")
            yield Outcome(object_id, EMPTY, notes=[note])

    def finish(self) -> None:
        """Take the public's grants off each object that is to be closed, and index the table.

        Call it once every object has been added.
        """
        # In Sufia 6 a permission is an object of its own, and points to what it opens.
        closed = "SELECT key FROM resources WHERE why_closed IS NOT NULL"
        query = f"SELECT DISTINCT key FROM grants WHERE target IN ({closed}) OR key IN ({closed})"
        for (key,) in self._database.execute(query).fetchall():
            row = self._database.execute("SELECT text FROM resources WHERE key = ?", (key,))
            (resource,) = records.read(row.fetchone()[0])
            if remainder := without_public_grants(resource):
                text = records.write([remainder]).decode()
                self._database.execute("UPDATE resources SET text = ? WHERE key = ?", (text, key))
            else:
                self._database.execute("DELETE FROM resources WHERE key = ?", (key,))
        self._database.execute("CREATE INDEX by_depth ON resources (depth, key)")
        self._database.execute("CREATE INDEX by_id ON resources (id, key)")

    def add_object(
        self,
        stored: StoredObject,
        why_closed: str | None,
        files: Mapping[FedoraPath, File] | None = None,
        without: Collection[str] = (),
    ) -> None:
        """Add an object's resources, but for those at or below the keys in `without`.

        `files` are its binaries' files, if the caller knows more of them than their origins say.
        """
        bag = None if stored.is_purged() else stored.head()
        if not bag or bag.version.withdrawn:
            return
        head, record = bag.version, records.newest_record(stored)
        ranked: list[tuple[Resource, int, str, str | None]] = []
        if record and "base" in record.version.source:
            source, date = record.version.source, record.version.created
            self._bases.add(source["base"])
            self.newest_metadata = max(self.newest_metadata or date, date, key=times.to_nanoseconds)
            for resource in record.resources:
                key = resource.path.key
                is_inside = key.startswith(f"{FedoraPath.listed(source['uri']).key}/")
                rank = _ITS_OWN if resource.uri == source["uri"] or is_inside else _ANOTHERS
                ranked.append((resource, rank, date, source["roles"].get(key)))
        # What was uploaded since the last record was kept.
        from_fedora = (
            file for file in head.files if origin_key(file) and origin_server(file) is not None
        )
        uris = {(file.origin or {})["uri"]: file for file in from_fedora}
        uris |= {self._fedora.url(path): file for path, file in (files or {}).items()}
        for uri, file in uris.items():
            types = [f"{LDP}NonRDFSource", *filter(None, [layout.ROLE_TYPES.get(file.role or "")])]
            triples = frozenset(Triple(f"<{uri}>", f"<{TYPE}>", f"<{kind}>") for kind in types)
            ranked.append((Resource(uri, triples), _UNDESCRIBED, head.created, file.role))
        for resource, rank, date, role in ranked:
            key = resource.path.key
            if not any(key == left_out or key.startswith(f"{left_out}/") for left_out in without):
                self._add(head, resource, rank, date, role)
            if why_closed:
                query = "UPDATE resources SET why_closed = ? WHERE key = ?"
                self._database.execute(query, (why_closed, key))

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
        if public_grants(resource):
            targets = [granted.key for granted in targets_of_grants(resource)] or [path.key]
            rows = [(path.key, target) for target in targets]
            self._database.executemany("INSERT INTO grants VALUES (?, ?)", rows)

    def _choose_base(self) -> None:
        """Choose the container to rebuild: that of FEDORA_URL's name, or else the only one."""
        if not self._bases:
            raise ConfigurationError(
                "The store has no metadata to rebuild from. `filestore-migrate run --with-metadata`"
                " or `from-backup --with-metadata` puts it there."
            )
        if next(self._select("LIMIT 1"), None):
            return
        if len(self._bases) > 1 or "" in self._bases:
            names = ", ".join(f"/rest/{base}" for base in sorted(self._bases))
            raise ConfigurationError(
                f"The store has nothing from {self._fedora.base}. End FEDORA_URL in: {names}."
            )
        (self.old_base,) = self._bases

    def _select(self, rest: str, *values: object, columns: str = "1") -> Iterator[tuple[str, ...]]:
        """Query the resources inside the old container. `rest` continues the WHERE clause."""
        # '0' is the character after '/'.
        inside = "(? = '' OR key = ? OR (key > ? || '/' AND key < ? || '0'))"
        query = f"SELECT {columns} FROM resources WHERE {inside} {rest}"
        return iter(self._database.execute(query, (*[self.old_base] * 4, *values)))

    def _entries(self, rest: str, *values: object) -> Iterator[Entry]:
        fedora = self._fedora
        new_root, old = fedora.url(fedora.base.root), FedoraPath() / self.old_base
        for object_id, rank, role, text, is_new, why_closed in self._select(
            rest, *values, columns="id, rank, role, text, is_new, why_closed"
        ):
            (kept,) = records.read(text)
            root = root_of(kept.uri)
            moved = kept.moved((f"{root}{old}", fedora.url(fedora.base)), (root, new_root))
            is_described = int(rank) != _UNDESCRIBED
            yield Entry(object_id, moved, kept.path, role, is_described, bool(is_new), why_closed)

    def count_objects(self) -> int:
        """Return how many objects have resources inside the container."""
        return int(next(self._select("", columns="count(DISTINCT id)"))[0])

    def count_elsewhere(self) -> int:
        """Return how many resources lay outside the container."""
        (everything,) = self._database.execute("SELECT count(*) FROM resources").fetchone()
        return int(everything) - int(next(self._select("", columns="count(*)"))[0])

    def containers(self) -> list[FedoraPath]:
        """Return the children of Fedora's root that hold resources, and have no record."""
        first_name = "DISTINCT substr(key, 1, instr(key, '/') - 1)"
        root = self._fedora.base.root
        names = [name for (name,) in self._select("AND depth > 1", columns=first_name)]
        is_pair_tree = (len(name) == 2 and self._is_only_a_step(name) for name in names)
        paths = [root / name for name, skip in zip(names, is_pair_tree, strict=True) if not skip]
        return [path for path in paths if not self.entry_at(path)]

    def _is_only_a_step(self, name: str) -> bool:
        """Whether a name begins the pair-tree path of what lies straight in the root."""
        keys = self._select(
            "AND key > ? || '/' AND key < ? || '0' ORDER BY depth LIMIT 1",
            name,
            name,
            columns="key",
        )
        return not container_of(FedoraPath() / next(keys)[0])[0]

    def levels(self) -> Iterator[Iterator[Entry]]:
        """Yield the entries at each depth, shallowest first.

        Parents first: Fedora fills a gap in a path with something that cannot be replaced.
        """
        for (depth,) in list(self._select("ORDER BY depth", columns="DISTINCT depth")):
            yield self._entries("AND depth = ? AND NOT has_failed ORDER BY key", depth)

    def objects(self) -> Iterator[list[Entry]]:
        """Yield each object's entries, except for objects that have failed."""
        entries = self._entries("AND NOT has_failed ORDER BY id, key")
        return (list(group) for _, group in groupby(entries, lambda entry: entry.object_id))

    def note_made(self, object_id: str) -> None:
        """Record that this run has made one of an object's resources."""
        first = "SELECT min(key) FROM resources WHERE id = ?"
        query = f"UPDATE resources SET is_new = 1 WHERE key = ({first})"
        self._database.execute(query, (object_id,))

    def give_up(self, object_id: str) -> None:
        """Leave an object out of the remaining steps."""
        self._database.execute("UPDATE resources SET has_failed = 1 WHERE id = ?", (object_id,))

    def has_given_up(self, object_id: str) -> bool:
        """Whether `give_up` was called for this object."""
        query = "SELECT 1 FROM resources WHERE id = ? AND has_failed"
        return bool(self._database.execute(query, (object_id,)).fetchone())

    def _old_key(self, path: FedoraPath) -> str:
        below = path.names[len(self._fedora.base.names) :]
        return "/".join(filter(None, (self.old_base, *below)))

    def entry_at(self, path: FedoraPath) -> Entry | None:
        """Return the entry for a path in the new Fedora, if there is one."""
        return next(self._entries("AND key = ?", self._old_key(path)), None)

    def leads_to_an_entry(self, path: FedoraPath) -> bool:
        """Whether any entry lies below this path."""
        key = self._old_key(path)
        return bool(
            next(self._select("AND key > ? || '/' AND key < ? || '0' LIMIT 1", key, key), None)
        )
