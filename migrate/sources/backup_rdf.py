"""The nodes of a Fedora 4 backup, as the triples that Fedora would show."""

import re
import sqlite3
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from filestore.errors import FilestoreError
from filestore.fedora import rdf
from filestore.fedora.four import Fedora4, external_url_in
from filestore.fedora.paths import FedoraPath
from filestore.reconcile.metadata import ntriples
from filestore.reconcile.metadata.resources import MIME_TYPE, Resource
from migrate.sources.modeshape import JCR, Documents, Node, jcr

_TYPED = "\x18^^\x18"
_NOT_IN_IRI = r'[\x00-\x20<>"{}|^`\\]'
_XSD = "http://www.w3.org/2001/XMLSchema#"
_JCR_AS_FEDORA = ("created", "createdBy", "lastModified", "lastModifiedBy")
_CONTENT, _HASHES = "jcr:content", "#"
_IN_FRAGMENT = "!$&'()*+,;=:@/?"
_SKOLEM = re.compile(r" <([^>]*/\.well-known/genid/[^>]*)> \.$", re.MULTILINE)
_OF_FEDORA = re.compile(rf"\S+ (<{rdf.TYPE}> )?<{rdf.FEDORA}")


class BackupRepository:
    """Answers questions about a backup's RDF as a running Fedora 4 would.

    A node's name is known only to its parent, so the first link builds a table of all paths.
    """

    name = Fedora4.name

    def __init__(
        self, documents: Documents, table: sqlite3.Connection, server: str, base: FedoraPath
    ) -> None:
        self._documents, self._table, self.base = documents, table, base
        self._server, self._has_places = server or "info:fedora", False

    def _look_up(self, query: str, value: str) -> str | None:
        """Look up one value in the table of keys and paths, which is built on first use."""
        if not self._has_places:
            self._has_places = True
            self._table.execute("CREATE TABLE places (key TEXT PRIMARY KEY, path TEXT)")
            root = self.base.root if self.base.root.names else self.base.root / "rest"
            for key in self._documents.roots():
                self._enter(key, root)
            self._table.execute("CREATE INDEX by_path ON places (path)")
        row = self._table.execute(query, (value,)).fetchone()
        return row[0] if row else None

    def _enter(self, key: str, path: FedoraPath) -> None:
        """Add a node and all that is below it to the table of keys and paths."""
        added = self._table.execute("INSERT OR IGNORE INTO places VALUES (?, ?)", (key, str(path)))
        try:
            for name, child in self._documents.children(self._documents.node(key)):
                if name != "jcr:system" and added.rowcount:
                    self._enter(child, path / name)
        except (FilestoreError, KeyError, TypeError):
            return  # the walk for objects comes to the same node, and reports it

    def _path_of(self, key: str) -> FedoraPath | None:
        path = self._look_up("SELECT path FROM places WHERE key = ?", key)
        return None if path is None else FedoraPath.listed(path)

    def _node_at(self, path: FedoraPath) -> Node | None:
        key = self._look_up("SELECT key FROM places WHERE path = ?", str(path))
        return self._documents.node(key) if key else None

    def uri(self, path: FedoraPath) -> str:
        """Return the URI that Fedora would give the resource at `path`."""
        return f"{self._server}{path}"

    def _uri_of(self, key: str) -> str | None:
        """Return a node's URI, or None if it was deleted: Fedora shows no link to it either."""
        if not (path := self._path_of(key)):
            return None
        if path.parent.name == _HASHES:
            return f"{self.uri(path.parent.parent)}#{quote(path.name, _IN_FRAGMENT)}"
        if path.name == _CONTENT:
            return self.uri(path.parent)
        return self.uri(path / "fcr:metadata" if _is_file(self._documents.node(key)) else path)

    def read(self, path: FedoraPath) -> Resource | None:
        """Return the resource at `path` with its hash URIs and blank nodes, or None."""
        if not (node := self._node_at(path)):
            return None
        uri, nodes = self.uri(path), [node]
        if _is_file(node):
            nodes.insert(0, self._documents.child(node, _CONTENT))
        text = self.description(uri, *nodes).decode()
        for holder in nodes:
            for name, key in self._documents.children(holder):
                if name == _HASHES:
                    for _, hash_key in self._documents.children(self._documents.node(key)):
                        text += self._hash_uri_triples(hash_key)
        resource = Resource(uri, ntriples.parse(text + self._blank_nodes(text), uri))
        url = next(filter(None, map(external_url_in, resource.values(MIME_TYPE))), None)
        return Resource(uri, resource.triples, url)

    def _hash_uri_triples(self, key: str) -> str:
        """Return a hash URI's triples, without the server-managed ones, which Fedora omits."""
        lines = self.description(self._uri_of(key) or "", self._documents.node(key)).decode()
        return "".join(f"{line}\n" for line in lines.split("\n") if not _OF_FEDORA.match(line))

    def _blank_nodes(self, text: str) -> str:
        """Return the triples of every blank node that `text` refers to, at any depth."""
        triples_by_uri, waiting = {}, _SKOLEM.findall(text)
        for uri in waiting:
            if uri not in triples_by_uri and (node := self._node_at(FedoraPath.listed(uri))):
                triples_by_uri[uri] = self.description(uri, node).decode()
                waiting += _SKOLEM.findall(triples_by_uri[uri])
        return "".join(triples_by_uri.values())

    def children(self, container: FedoraPath) -> Iterator[FedoraPath]:
        """Yield the paths of a container's children, looking through pair-tree nodes."""
        node = self._node_at(container)
        if not node:
            return
        for name, key in self._documents.children(node):
            child = self._documents.node(key) if name != _HASHES else None
            if child and is_pair_tree(child):
                yield from self.children(container / name)
            elif child and is_resource(child):
                yield container / name

    def referrers(self, path: FedoraPath) -> Iterator[FedoraPath]:
        """Return the paths of the resources that refer to this one."""
        kinds = (self._node_at(path) or {}).get("referrers", {}).values()
        return filter(None, (self._path_of(key) for keys in kinds for key in keys))

    def own_acl(self, path: FedoraPath) -> None:
        """Return None: in Fedora 4 an ACL is an ordinary resource, not part of another."""

    def description(self, subject: str, *nodes: Node) -> bytes:
        """Return the nodes' properties as N-Triples. Where they differ, the first node wins."""
        values: dict[str, Any] = {}
        for node in nodes:
            for namespace, properties in sorted(
                node["properties"].items(), key=lambda item: item[0] == JCR
            ):
                for name, value in properties.items():
                    if namespace != JCR:
                        values.setdefault(namespace + name, value)
                    elif name in _JCR_AS_FEDORA:
                        values.setdefault(rdf.FEDORA + name, value)
                    elif name == "mimeType" and f"{rdf.EBUCORE}hasMimeType" not in values:
                        values[f"{rdf.FEDORA}mimeType"] = value
        pairs = [(rdf.TYPE, _iri(type_uri)) for node in nodes for type_uri in _types(node)]
        for predicate, value in values.items():
            for item_value in value if isinstance(value, list) else [value]:
                key = (
                    (item_value.get("$wref") or item_value.get("$ref"))
                    if isinstance(item_value, dict)
                    else None
                )
                if not key:
                    pairs.append((predicate, _term(item_value)))
                elif uri := self._uri_of(key):
                    pairs.append((predicate.removesuffix("_ref"), _iri(uri)))
        return "".join(f"<{subject}> {_iri(name)} {term} .\n" for name, term in pairs).encode()


def _types(node: Node) -> list[str]:
    mixins = jcr(node, "frozenMixinTypes") or jcr(node, "mixinTypes") or []
    names = (mixin["$name"] for mixin in mixins)
    return [name[1:].replace("}", "", 1) for name in names if name.startswith("{")]


def _is_file(node: Node) -> bool:
    return bool(jcr(node, "primaryType")["$name"] == "nt:file")


def is_pair_tree(node: Node) -> bool:
    """Whether a node is one of the intermediate folders that Fedora makes for a path."""
    return f"{rdf.FEDORA}Pairtree" in _types(node)


def is_resource(node: Node) -> bool:
    """Whether a node is a binary or a container, and not a tombstone, blank node or folder."""
    return _is_file(node) or f"{rdf.FEDORA}Container" in _types(node)


def _iri(text: str) -> str:
    return f"<{re.sub(_NOT_IN_IRI, lambda match: quote(match[0]), text)}>"


def _term(value: Any) -> str:
    """Return a JCR property's value as an N-Triples term."""
    if isinstance(value, dict):
        if "$uri" in value:
            return _iri(value["$uri"])
        if "$date" in value:
            return f"{rdf.literal(value['$date'])}^^<{_XSD}dateTime>"
        return rdf.literal(str(next(iter(value.values()), "")))
    if isinstance(value, bool):
        return f'"{str(value).lower()}"^^<{_XSD}boolean>'
    if isinstance(value, int | float):
        return f'"{value}"^^<{_XSD}{"long" if isinstance(value, int) else "double"}>'
    text, datatype, language = [*str(value).split(_TYPED), "", ""][:3]
    if datatype == "URI":
        return _iri(text)
    if re.fullmatch(r"[A-Za-z]+(-[A-Za-z0-9]+)*", language):
        return f"{rdf.literal(text)}@{language}"
    return rdf.literal(text) + (
        f"^^{_iri(datatype)}" if ":" in datatype and "langString" not in datatype else ""
    )
