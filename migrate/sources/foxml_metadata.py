"""Titles and descriptions from an object's DC, and members from the RELS-EXT of all the objects."""

import re
import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from lxml import etree

from filestore import limits
from filestore.errors import FilestoreError
from filestore.fs.digests import chunks_of
from migrate.sources.contract import damaged_record
from migrate.sources.foxml_objects import URI_PREFIX, FoxmlObject

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_DUBLIN_CORE = ("{http://purl.org/dc/elements/1.1/}", "{http://purl.org/dc/terms/}")
_SEARCHED = ("creator", "contributor", "description", "subject")
# By local name: Fedora's ontology has these, and Islandora's has some of them again.
_UPWARDS = {"isMemberOf", "isPageOf", "isMemberOfCollection", "isConstituentOf", "isPartOf"}
_DOWNWARDS = {"hasMember", "hasCollectionMember", "hasConstituent", "hasPart"}
_NUMBER = re.compile(r"[+-]?(\d{1,15}(\.\d*)?|\.\d+)")


class _Membership(NamedTuple):
    work: str
    member: str
    place: float | None


class Memberships:
    """A table of which objects are members of which.

    A page names its book, so a book's pages are known only once every object was read.
    """

    def __init__(self, table: sqlite3.Connection) -> None:
        self._table = table
        table.execute("CREATE TABLE memberships (work TEXT, member TEXT, place REAL)")
        table.execute("CREATE INDEX by_work ON memberships (work)")
        table.execute("CREATE TABLE hidden (pid TEXT PRIMARY KEY)")

    def add(self, item: FoxmlObject) -> None:
        """Record the memberships that an object states, and whether it is hidden."""
        if item.hidden_as:
            self._table.execute("INSERT OR IGNORE INTO hidden VALUES (?)", (item.id,))
        self._table.executemany("INSERT INTO memberships VALUES (?, ?, ?)", list(_stated_by(item)))

    def of(self, work: str) -> tuple[str, ...]:
        """Return the PIDs of a work's members, in the order of their sequence numbers.

        Those with no number come last, in the order of their PIDs.
        """
        rows = self._table.execute(
            "SELECT member, min(place) AS first FROM memberships"
            " WHERE work = ? AND member != work AND member NOT IN hidden GROUP BY member"
            " ORDER BY first IS NULL, first, rtrim(member, '0123456789'), length(member), member"
            " LIMIT ?",
            (work, limits.MEMBERS.in_force + 1),
        ).fetchall()
        limits.MEMBERS.check(len(rows))
        return tuple(member for member, _ in rows)


def describe(item: FoxmlObject, memberships: Memberships) -> None:
    """Fill in an object's titles, descriptions and members.

    What cannot be read is named, and does not keep the object's files out of the store.
    """

    def titles() -> None:
        root = _xml_of(item, "DC")
        item.titles = _values_of(root, "title")
        item.dublin_core = {name: _values_of(root, name) for name in _SEARCHED}

    def members() -> None:
        item.members = memberships.of(item.id)

    def check_position() -> None:
        for name, value in _statements_of(item):
            is_place = name.startswith(("isSequenceNumber", "isPageNumber"))
            if is_place and not _NUMBER.fullmatch(value):
                message = f"Its {name}, {value[:100]!r}, is no number, and does not set its place"
                item.notes.append(("metadata-unread", message))

    for read, lacking in (
        (titles, "titles"),
        (members, "members"),
        (check_position, "place in a work"),
    ):
        try:
            read()
        except (FilestoreError, OSError) as error:
            item.notes.append(("metadata-unread", f"The store will lack its {lacking}. {error}"))


def _xml_of(item: FoxmlObject, name: str) -> etree._Element | None:
    """Parse the current version of a datastream, or return None if there is none."""
    if not (opener := item.newest(name)):
        return None
    parser, size = etree.XMLParser(resolve_entities=False, no_network=True), 0
    try:
        with opener() as stream:
            for chunk in chunks_of(stream):
                size += len(chunk)
                limits.METADATA.check(size)
                parser.feed(chunk)
        return parser.close()
    except etree.XMLSyntaxError as error:
        raise damaged_record(f"{name} of {item.id} is not well-formed XML ({error})") from error


def _values_of(root: etree._Element | None, name: str) -> list[str]:
    elements = () if root is None else root.iter(*(space + name for space in _DUBLIN_CORE))
    return list(filter(None, map(_text_of, elements)))


def _text_of(element: etree._Element) -> str:
    return " ".join("".join(map(str, element.itertext())).split())


def _statements_of(item: FoxmlObject) -> list[tuple[str, str]]:
    """Return the local name and the value of each statement in RELS-EXT."""
    root = _xml_of(item, "RELS-EXT")
    if root is None:
        return []
    return [
        (element.tag.rpartition("}")[2], str(element.get(f"{_RDF}resource") or _text_of(element)))
        for description in root
        for element in description
        if isinstance(element.tag, str)
    ]


def _stated_by(item: FoxmlObject) -> Iterator[_Membership]:
    """Yield the memberships in an object's RELS-EXT, whether it is the work or the member."""
    statements = _statements_of(item)
    numbers = {name: float(value) for name, value in statements if _NUMBER.fullmatch(value)}
    for name, value in statements:
        other = value.strip().removeprefix(URI_PREFIX)
        if not re.fullmatch(r"[A-Za-z0-9.-]+:[^\s/]+", other):
            continue  # a URL or a datastream, which is no object
        if name in _DOWNWARDS:
            yield _Membership(item.id, other, None)
        elif name in _UPWARDS:
            # Islandora numbers the part of a compound object once for each whole.
            kinds = [f"isSequenceNumberOf{other.replace(':', '_')}"]
            if name != "isMemberOfCollection":
                kinds += ["isSequenceNumber", "isPageNumber"]
            place = next((numbers[kind] for kind in kinds if kind in numbers), None)
            yield _Membership(other, item.id, place)
