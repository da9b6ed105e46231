"""The documents of a Fedora 4 backup, as a tree of nodes."""

import glob
import gzip
import json
import re
import sqlite3
import zlib
from collections.abc import Iterator
from typing import Any

from migrate.sources.contract import damaged_record

JCR = "http://www.jcp.org/jcr/1.0"
Node = dict[str, Any]
_ID = re.compile(rb'\s*\{\s*"metadata"\s*:\s*\{\s*"id"\s*:\s*"([^"\\]+)"')
_DECODER = json.JSONDecoder(strict=False)


class Documents:
    """Documents come in no useful order, so they are put in a table, and parsed when needed."""

    def __init__(self, directory: str, table: sqlite3.Connection) -> None:
        self._table = table
        #: Files that could not be read to their end, and why.
        self.broken: dict[str, str] = {}
        table.execute("CREATE TABLE documents (key TEXT, body BLOB)")
        for path in sorted(glob.glob(f"{glob.escape(directory)}/documents_*.bin*")):
            table.executemany("INSERT INTO documents VALUES (?, ?)", self._read(path))
        table.execute("CREATE INDEX by_key ON documents (key)")

    def _read(self, path: str) -> Iterator[tuple[str, bytes]]:
        try:
            with gzip.open(path) if path.endswith(".gz") else open(path, "rb") as lines:
                for line in lines:
                    match = _ID.match(line)
                    if match and line.count(b'"metadata"') == 1:
                        yield match[1].decode(errors="replace"), line
                    else:
                        yield from _split(line)
        except (OSError, EOFError, zlib.error) as error:
            self.broken[path] = str(error)

    def node(self, key: str) -> Node:
        # A document that changed while the backup ran is written again, later.
        row = self._table.execute(
            "SELECT body FROM documents WHERE key = ? ORDER BY rowid DESC LIMIT 1", (key,)
        ).fetchone()
        try:
            content: Node = _DECODER.decode(row[0].decode())["content"]
            content.get("properties", {}).get(JCR)
        except (TypeError, ValueError, KeyError, AttributeError):
            raise damaged_record(f"The backup's document {key} is missing or damaged") from None
        return content

    def roots(self) -> list[str]:
        """Each workspace's root; the system's holds nothing but jcr:system."""
        return [
            key
            for (key,) in self._table.execute(
                "SELECT DISTINCT key FROM documents WHERE key GLOB '??????????????/'"
            )
        ]

    def children(self, node: Node) -> Iterator[tuple[str, str]]:
        """Name and key. A long list goes on in further documents, each naming the next."""
        seen = set()
        while True:
            for child in node.get("children", ()):
                yield child["name"], child["key"]
            following = node.get("childrenInfo", {}).get("nextBlock")
            if not following or following in seen:
                return
            seen.add(following)
            node = self.node(following)

    def child(self, node: Node, name: str) -> Node:
        for its_name, key in self.children(node):
            if its_name == name:
                return self.node(key)
        raise damaged_record(f"The backup's node {node.get('key')} has no {name}")


def _split(line: bytes) -> Iterator[tuple[str, bytes]]:
    """Documents that share a line. What cannot be parsed is missed when something refers to it."""
    text, position = line.decode(errors="replace").strip(), 0
    while position < len(text):
        try:
            document, end = _DECODER.raw_decode(text, position)
            yield str(document["metadata"]["id"]), text[position:end].encode()
        except (ValueError, KeyError, TypeError):
            return
        position = len(text) - len(text[end:].lstrip())


def jcr(node: Node, name: str) -> Any:
    return node.get("properties", {}).get(JCR, {}).get(name)
