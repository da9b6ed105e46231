"""File formats, by PRONOM's identifiers. Siegfried looks at each content once."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import NamedTuple

from filestore import times
from filestore.bag.names import UNKNOWN_TYPE, guess_mime_type
from filestore.errors import FilestoreError, missing_extra, storage_error
from filestore.fs.digests import measure_on_disk
from filestore.index.records import Record
from filestore.inventory.catalogue import NOT_IDENTIFIED, UNKNOWN_FORMAT, bare_type
from filestore.inventory.tables import TOTALS, Database, make_due

_PAGE = 500
# Other names for one type, once any `x-` is dropped.
_ALIASES = {
    "image/jpg": "image/jpeg",
    "image/pjpeg": "image/jpeg",
    "image/tif": "image/tiff",
    "image/jpx": "image/jp2",
    "image/ms-bmp": "image/bmp",
    "image/icon": "image/vnd.microsoft.icon",
    "audio/wave": "audio/wav",
    "audio/vnd.wave": "audio/wav",
    "audio/mp3": "audio/mpeg",
    "audio/mp4": "video/mp4",
    "audio/m4a": "video/mp4",
    "video/m4v": "video/mp4",
    "application/mp4": "video/mp4",
    "video/avi": "video/msvideo",
    "video/vnd.avi": "video/msvideo",
    "audio/ogg": "application/ogg",
    "video/ogg": "application/ogg",
    "application/zip-compressed": "application/zip",
    "application/rar-compressed": "application/vnd.rar",
    "application/rar": "application/vnd.rar",
    "text/rtf": "application/rtf",
}
_TEXTUAL = re.compile(r"text/.*|message/.*|.*[/+](xml|json|yaml|javascript|sh|sql|tex|n-triples)")
# Formats of text whose signature in PRONOM is a line that they need not have.
_UNSIGNED_TEXT = re.compile(
    r"\.(xml|xsd|xslt?|svg|mods|mets|ead|tei|rdf|kml|gpx|gml|x?html?|json|ttl)"
)
_NOT_IN_TEXT = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MADE_OF_ZIP = re.compile(r"application/(vnd\..*|.*\+zip|java-archive)")


class Unseen(NamedTuple):
    """A content that has not been identified, and some of the files that hold it."""

    sha256: str
    id: str
    paths: list[str]


def require_siegfried() -> None:
    """Raise unless Siegfried, which identifies formats, is installed."""
    # It is not imported here: its runtime would not survive the fork of a worker.
    if not find_spec("pygfried"):
        raise missing_extra("Identifying formats, with Python 3.11 or later,", "formats")


def unseen(
    database: Database, addresses: Sequence[str], *, again: bool = False
) -> tuple[int, Iterator[Unseen]]:
    """Count and list the contents of these objects, or of all, that have not been identified.

    With `again`, those that have been are taken too.
    """
    database.execute("DROP TABLE IF EXISTS temp.unseen")
    database.execute(
        "CREATE TEMP TABLE unseen AS SELECT sha256, min(address) FROM files"
        f" WHERE {'sha256 NOT NULL' if again else 'format = ?1'}"
        " AND (?2 = '[]' OR address IN (SELECT value FROM json_each(?2))) GROUP BY 1 ORDER BY 2",
        (NOT_IDENTIFIED, json.dumps(addresses)),
    )
    [(count,)] = database.execute("SELECT count(*) FROM unseen").fetchall()

    def contents() -> Iterator[Unseen]:
        for start in range(0, count, _PAGE):
            sql = "SELECT sha256 FROM unseen WHERE rowid > ? LIMIT ?"
            for (sha256,) in database.execute(sql, (start, _PAGE)).fetchall():
                # An extension helps Siegfried with the formats that have no signature.
                holders = database.execute(
                    "SELECT id, address || '/versions/' || first || '/' || path FROM digests"
                    " JOIN files USING (key) JOIN holdings USING (address) WHERE digest = ?"
                    " ORDER BY key LIMIT 5",
                    (sha256,),
                ).fetchall()
                if holders:
                    yield Unseen(sha256, holders[0][0], [path for _, path in holders])

    return count, contents()


def identify(root_path: str, content: Unseen) -> tuple[Unseen, Record | FilestoreError]:
    """Identify a content, and return it with its record, or with the error that prevented one.

    Each file's checksum is verified first, so damaged bytes are never identified in its place.
    """
    require_siegfried()
    import pygfried

    failure = None
    for path in (f"{root_path}/{relative}" for relative in content.paths):
        try:
            if measure_on_disk(path).sha256 != content.sha256:
                raise FileNotFoundError
            result = pygfried.identify(path, detailed=True)
            is_text = _is_text(path)
        except FileNotFoundError:
            message = f"{path} is damaged or missing. Run `filestore audit --repair`."
            failure = failure or FilestoreError(message, "damaged")
            continue
        except OSError as error:
            failure = failure or storage_error(error, f"identify {path}")
            continue
        [file] = result["files"]
        if not file["matches"]:
            failure = failure or FilestoreError(f"Siegfried failed on {path}: {file['errors']}.")
            continue
        match = file["matches"][0]
        # An empty file has no format, whatever its name suggests.
        is_known = match["id"] != UNKNOWN_FORMAT and file["filesize"]
        return content, {
            "sha256": content.sha256,
            "time": times.now(),
            "format": match["id"] if is_known else None,
            "name": f"{match['format']} {match['version']}".strip() if is_known else None,
            "mime_type": match["mime"] if is_known else "",
            "extension": _extension(path),
            "is_text": is_text,
            "basis": match["basis"],
            "warning": match["warning"][:100],
            "tool": f"Siegfried {result['siegfried']}, {result['identifiers'][0]['details']}",
        }
    assert failure
    return content, failure


def _is_text(path: str) -> bool:
    """Whether a file starts as text does, in UTF-16 or in any encoding of single bytes."""
    with open(path, "rb") as file:
        start = file.read(4096)
    return start.startswith((b"\xff\xfe", b"\xfe\xff")) or not _NOT_IN_TEXT.search(start)


def take_in(database: Database, record: Record) -> None:
    """Enter what a content was identified as, in place of any earlier answer."""
    sha256, puid = record["sha256"], record["format"]
    kept = {name: record[name] for name in ("format", "name", "mime_type", "extension", "warning")}
    kept["is_text"] = record.get("is_text", True)  # 1.1 did not look
    database.execute("INSERT OR REPLACE INTO contents VALUES (?, ?)", (sha256, json.dumps(kept)))
    if puid:
        database.execute("INSERT OR REPLACE INTO formats VALUES (?, ?)", (puid, record["name"]))
    holders = "key IN (SELECT key FROM digests WHERE digest = ?)"
    database.execute(
        f"UPDATE files SET format = ? WHERE {holders}", (puid or UNKNOWN_FORMAT, sha256)
    )
    rows = database.execute(f"SELECT address FROM files WHERE {holders}", (sha256,))
    make_due(database, [address for (address,) in rows], TOTALS)


def record_of(database: Database, sha256: str) -> Record | None:
    """Return what a content was identified as, or None if it has not been."""
    rows = database.execute("SELECT record FROM contents WHERE sha256 = ?", (sha256,)).fetchall()
    return json.loads(rows[0][0]) if rows else None


def disagreement(name: str, mime_type: str, record: Record) -> str | None:
    """Return how a file's name or recorded type contradicts its bytes, or None."""
    extension, warning = _extension(name), record["warning"]
    # Siegfried knows every extension of a format, but it saw only one of this content's names.
    was_judged = extension and extension == record["extension"]
    if not record["format"]:
        is_misnamed = _lacks_signature(name, record) and not is_unconfirmed(name, record)
        return (
            f"is named {extension}, but its bytes are not of that format" if is_misnamed else None
        )
    if "extension only" in warning:
        return None
    identified, guessed = record["mime_type"], guess_mime_type(name)
    claims = []
    if was_judged and not identified:
        name_is_wrong = "extension mismatch" in warning and guessed != UNKNOWN_TYPE
    else:
        is_accepted = was_judged and "extension mismatch" not in warning
        name_is_wrong = not is_accepted and _contradicts(guessed, identified)
    if name_is_wrong:
        claims.append(f"is named {extension}")
    matches_good_name = bare_type(mime_type) == guessed and not name_is_wrong
    if not matches_good_name and _contradicts(mime_type, identified):
        claims.append(f"has the type {mime_type}")
    what = f"its bytes are {record['name']} ({record['format']})"
    return f"{' and '.join(claims)}, but {what}" if claims else None


def is_unconfirmed(name: str, record: Record) -> bool:
    """Whether a file is text, as its name says, and only lacks an optional signature.

    SVG or MODS with no XML declaration is such a file. That is no mismatch.
    """
    is_named_as_text = _TEXTUAL.fullmatch(guess_mime_type(name)) or _UNSIGNED_TEXT.fullmatch(
        _extension(name)
    )
    return bool(_lacks_signature(name, record) and is_named_as_text and record.get("is_text", True))


def _lacks_signature(name: str, record: Record) -> bool:
    """Whether Siegfried knew formats with this file's extension, and found none of them in it."""
    was_judged = _extension(name) and _extension(name) == record["extension"]
    has_candidates = "possibilities based on extension" in record["warning"]
    return bool(was_judged and has_candidates and not record["format"])


def _extension(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _contradicts(claimed: str, identified: str) -> bool:
    """Whether a claimed MIME type contradicts the identified one, which may be a list.

    A more general type is no contradiction.
    """
    claimed_type, *identified_types = (
        _plain(mime_type) for mime_type in (claimed, *identified.split(","))
    )
    if (
        not identified
        or claimed_type in (UNKNOWN_TYPE, *identified_types)
        or UNKNOWN_TYPE in identified_types
    ):
        return False
    if _TEXTUAL.fullmatch(claimed_type):
        return not any(map(_TEXTUAL.fullmatch, identified_types))
    both = (claimed_type, *identified_types)
    return not ("application/zip" in both and any(map(_MADE_OF_ZIP.fullmatch, both)))


def _plain(mime_type: str) -> str:
    """Return the one spelling of a MIME type that is used for comparisons."""
    plain = bare_type(mime_type).replace("/x-", "/")
    return _ALIASES.get(plain, plain)
