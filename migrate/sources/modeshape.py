"""The documents of a Fedora 4 backup, as a tree of nodes."""

import base64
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
_ODD_ESCAPE = re.compile(r'\\[^u"nrt]|\\u(?![0-9a-f]{4})')
_NOT_SPACE = re.compile(r"\S")
_NAME = re.compile(r'"([^"]*)" : ')
_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}\[\],]|[^"{}\[\],]+', re.DOTALL)


class Documents:
    """The JSON documents of a backup, each of which is one node.

    Documents come in no useful order, so they are put in a database, and parsed when needed.
    """

    def __init__(self, directory: str, database: sqlite3.Connection) -> None:
        self._database = database
        #: Files that could not be read to their end, and why.
        self.broken: dict[str, str] = {}
        database.execute("CREATE TABLE documents (key TEXT, body BLOB)")
        for path in sorted(glob.glob(f"{glob.escape(directory)}/documents_*.bin*")):
            database.executemany("INSERT INTO documents VALUES (?, ?)", self._read(path))
        database.execute("CREATE INDEX by_key ON documents (key)")

    def _read(self, path: str) -> Iterator[tuple[str, bytes]]:
        """Yield the key and body of each document in a file, and note if the file is broken."""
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
        """Return the node with this key. Raise if it is missing or damaged."""
        # A document that changed while the backup ran is written again, later.
        row = self._database.execute(
            "SELECT body FROM documents WHERE key = ? ORDER BY rowid DESC LIMIT 1", (_as_key(key),)
        ).fetchone()
        try:
            content: Node = _DECODER.decode(_as_json(row[0].decode()))["content"]
            _check(content)
        except (TypeError, ValueError, KeyError, AttributeError, RecursionError):
            raise damaged_record(f"The backup's document {key} is missing or damaged") from None
        return content

    def roots(self) -> list[str]:
        """Return the key of each workspace's root, the system workspace's too.

        A key is 7 characters for the source, 7 for the workspace, and an id, `/` for a root.
        """
        return [
            key
            for (key,) in self._database.execute(
                "SELECT DISTINCT key FROM documents WHERE key GLOB '??????????????/'"
            )
        ]

    def children(self, node: Node) -> Iterator[tuple[str, str]]:
        """Yield the name and key of each child of a node.

        A long list goes on in further documents, each of which names the next.
        """
        seen = set()
        while True:
            for child in node.get("children", ()):
                yield child["name"], child["key"]
            next_block = node.get("childrenInfo", {}).get("nextBlock")
            if not next_block or next_block in seen:
                return
            seen.add(next_block)
            node = self.node(next_block)

    def prefix(self, namespace: str, system_key: str) -> str:
        """Return a namespace's prefix, such as `dc:`.

        `system_key` is the key of any node in the system's workspace, which holds the registry.
        """
        if not namespace:
            return ""
        registry = f"{system_key[:14]}mode:namespaces"
        for prefix, key in self.children(self.node(registry)):
            if key == f"{registry}-{namespace}":
                return f"{prefix}:"
        raise damaged_record(f"The backup does not know the namespace {namespace}")

    def child(self, node: Node, name: str) -> Node:
        """Return a node's child of this name. Raise if it has none."""
        for child_name, key in self.children(node):
            if child_name == name:
                return self.node(key)
        raise damaged_record(f"The backup's node {node.get('key')} has no {name}")


def _as_key(value: object) -> str:
    """Return a key that SQLite takes, though a damaged document put a lone surrogate in it."""
    return str(value).encode(errors="backslashreplace").decode()


def _check(node: Node) -> None:
    """Raise unless the parts that lead to other nodes, and to bytes, have their usual shapes."""
    for child in node.get("children", ()):
        (child["name"] + child["key"]).encode()  # raises unless both are valid text
    if (data := jcr(node, "data")) is not None:
        if "$base64" in data:
            base64.b64decode(data["$base64"])
        elif not data["$sha1"].isalnum():
            raise ValueError("not a digest")


def _as_json(text: str) -> str:
    r"""Turn ModeShape's dialect into valid JSON.

    ModeShape writes `\'` in a value, and escapes nothing in a field's name, such as a label.
    """
    if not _ODD_ESCAPE.search(text) and "versionLabels" not in text:
        return text
    pieces = []
    position = 0
    nesting = [""]
    last = ""
    while position < len(text):
        is_name = nesting[-1] == "{" and last in ("{", ",")
        if is_name and (token := _NAME.match(text, position)):
            pieces.append(json.dumps(token[1]) + ":")
        elif token := _TOKEN.match(text, position):
            pieces.append(
                re.sub(r"\\(.)", lambda pair: "'" if pair[1] == "'" else pair[0], token[0])
            )
        else:
            break  # a string that never ends, which the decoder will refuse
        position, last = token.end(), token[0].strip()[:1] or last
        if last in ("{", "[") and token[0] == last:
            nesting.append(last)
        elif last in ("}", "]") and token[0] == last and len(nesting) > 1:
            nesting.pop()
    return "".join(pieces) + text[position:]


def _split(line: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the key and body of each of the documents that share a line.

    One that cannot be parsed is reported later, when something refers to it.
    """
    text, position = _as_json(line.decode(errors="replace")).strip(), 0
    while position < len(text):
        try:
            document, end = _DECODER.raw_decode(text, position)
            yield _as_key(document["metadata"]["id"]), text[position:end].encode()
        except (ValueError, KeyError, TypeError, RecursionError):
            return
        next_start = _NOT_SPACE.search(text, end)
        position = next_start.start() if next_start else len(text)


def jcr(node: Node, name: str) -> Any:
    """Return a node's property in the JCR namespace, or None."""
    return node.get("properties", {}).get(JCR, {}).get(name)
