"""Reading one FOXML file, of any size.

Expat gives byte offsets, so inline XML is taken exactly as it was written, and base64 is decoded
straight from the file. A file that declares entities is refused, and nothing is ever fetched.
"""

import base64
import codecs
import io
import os
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import BinaryIO
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

from lxml import etree

from filestore.fs.digests import CHUNK
from migrate.sources.contract import damaged_record

NAMESPACE = "info:fedora/fedora-system:def/foxml#"
_ROOT = re.compile(r"<(?:[\w.-]+:)?digitalObject\s[^>]*?\bPID\s*=\s*[\"']([^\"']+)[\"']")


@dataclass(frozen=True)
class Span:
    """The contents of one element, as bytes of the file."""

    path: str
    start: int
    end: int
    encoding: str

    def text(self) -> Iterator[str]:
        """Yield the contents as text, a chunk at a time."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with open(self.path, "rb") as file:
            file.seek(self.start)
            for position in range(self.start, self.end, CHUNK):
                yield decoder.decode(file.read(min(CHUNK, self.end - position)))


@dataclass
class DatastreamVersion:
    """One version of a datastream: its XML attributes, and where its content is."""

    datastream: dict[str, str]
    attributes: dict[str, str]
    digest: dict[str, str] = field(default_factory=dict)
    location: dict[str, str] = field(default_factory=dict)
    xml: Span | None = None
    base64: Span | None = None
    namespaces: dict[str | None, str] = field(default_factory=dict)


@dataclass
class DigitalObject:
    """What one FOXML file says: the PID, the properties and every datastream version."""

    pid: str = ""
    properties: dict[str, str] = field(default_factory=dict)
    versions: list[DatastreamVersion] = field(default_factory=list)


def _marked_encoding(start: bytes) -> str | None:
    """Return the UTF-16 encoding that a file's first two bytes show, or None."""
    return {
        codecs.BOM_UTF16_LE: "utf-16-le",
        codecs.BOM_UTF16_BE: "utf-16-be",
        b"<\0": "utf-16-le",
        b"\0<": "utf-16-be",
    }.get(start[:2])


def opening_of(path: str) -> str:
    """Return the first 16 KiB of a file, as text."""
    with open(path, "rb") as file:
        start = file.read(16384)
    return start.decode(_marked_encoding(start) or "utf-8", errors="replace")


def pid_in_opening(opening: str) -> str | None:
    """Return the PID in the start of a FOXML file, or None if it is not one."""
    match = _ROOT.search(opening) if NAMESPACE in opening else None
    return match[1] if match else None


def pid_of(path: str) -> str | None:
    """Return the PID, if the file can be read and begins as FOXML does."""
    try:
        return pid_in_opening(opening_of(path)) if os.path.isfile(path) else None
    except OSError:
        return None


def parse(path: str) -> DigitalObject:
    """Parse a FOXML file, noting where its content lies without loading it."""
    try:
        with open(path, "rb") as file:
            reader = _Reader(path, _marked_encoding(file.read(2)))
            file.seek(0)
            while chunk := file.read(CHUNK):
                reader.parser.Parse(chunk)
            reader.parser.Parse(b"", True)
            del reader.parser  # they refer to each other, and the parser's buffer is large
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise damaged_record(f"{path} is not well-formed FOXML ({error})") from error
    return reader.digital_object


class _Reader:
    """Expat handlers that build a `DigitalObject`."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self.digital_object = DigitalObject()
        self._path, self._encoding = path, encoding
        self._datastream: dict[str, str] = {}
        self._scopes: list[tuple[str | None, str]] = []
        # While inside content: how deep, and where it began.
        self._depth = 0
        self._start: int | None = None
        parser = self.parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.StartNamespaceDeclHandler = lambda prefix, uri: self._scopes.append(
            (prefix, uri or "")
        )
        parser.EndNamespaceDeclHandler = lambda prefix: self._scopes.pop()
        parser.XmlDeclHandler = self._declaration
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity

    def _declaration(self, version: str, encoding: str | None, standalone: int) -> None:
        self._encoding = self._encoding or encoding

    def _refuse_entity(self, name: str, *rest: object) -> None:
        raise ValueError(f"it uses the entity {name!r}; Fedora writes none, and we expand none")

    def _begin(self, *ignored: object) -> None:
        """Note the offset of the first thing inside a content element."""
        if self._start is None:
            self._start = self.parser.CurrentByteIndex
        self.parser.DefaultHandler = None

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        if self._depth:
            self._begin()
            self._depth += 1
            return
        name = tag.removeprefix(f"{NAMESPACE} ")
        if name == "digitalObject":
            self.digital_object.pid = attributes["PID"]
        elif name in ("property", "extproperty"):
            self.digital_object.properties[attributes["NAME"]] = attributes.get("VALUE", "")
        elif name == "datastream":
            self._datastream = attributes
        elif name == "datastreamVersion":
            self.digital_object.versions.append(DatastreamVersion(self._datastream, attributes))
        elif name == "contentDigest":
            self.digital_object.versions[-1].digest = attributes
        elif name == "contentLocation":
            self.digital_object.versions[-1].location = attributes
        elif name in ("xmlContent", "binaryContent"):
            self.digital_object.versions[-1].namespaces = dict(self._scopes)
            self._depth, self._start = 1, None
            self.parser.DefaultHandler = self._begin

    def _close(self, tag: str) -> None:
        if not self._depth:
            return
        self._depth -= 1
        if not self._depth:
            self._begin()
            span = Span(
                self._path,
                self._start or 0,
                self.parser.CurrentByteIndex,
                self._encoding or "utf-8",
            )
            setattr(
                self.digital_object.versions[-1],
                "xml" if tag.endswith("xmlContent") else "base64",
                span,
            )


def open_inline(span: Span, namespaces: dict[str | None, str]) -> BinaryIO:
    """Return the XML as it was written, in UTF-8.

    Prefixes that it needs from outside it are added.
    """
    text = "".join(span.text()).strip()
    try:
        expat.ParserCreate(namespace_separator=" ").Parse(text, True)
    except expat.ExpatError:
        declared = " ".join(
            f"xmlns:{prefix}={quoteattr(uri)}" for prefix, uri in namespaces.items() if prefix
        )
        parser = etree.XMLParser(resolve_entities=False, no_network=True, huge_tree=True)
        try:
            wrapper = etree.fromstring(f"<wrapper {declared}>{text}</wrapper>", parser)
        except etree.XMLSyntaxError as error:
            raise damaged_record(f"Inline XML in {span.path} is malformed ({error})") from error
        text = "".join(etree.tostring(element, encoding="unicode") for element in wrapper) or text
    return io.BytesIO(text.encode())


def decode_base64(span: Span) -> Generator[bytes, None, None]:
    """Yield the bytes in a `binaryContent` element."""
    parts: list[str] = []
    parser = expat.ParserCreate()
    parser.buffer_text, parser.CharacterDataHandler = True, parts.append
    rest = b""
    try:
        for text in chain(["<content>"], span.text(), ["</content>"]):
            parser.Parse(text)
            rest += "".join(parts).encode().translate(None, b" \t\r\n")
            parts.clear()
            whole, rest = rest[: len(rest) // 4 * 4], rest[len(rest) // 4 * 4 :]
            # Some exporters encode block by block, which leaves padding in the middle.
            blocks = re.findall(rb"[^=]+=*", whole) if b"=" in whole else [whole]
            yield b"".join(base64.b64decode(block, validate=True) for block in blocks)
        if rest:
            raise ValueError("it ends in the middle of a group")
    except (expat.ExpatError, ValueError) as error:
        raise damaged_record(f"Base64 content in {span.path} is damaged ({error})") from error
