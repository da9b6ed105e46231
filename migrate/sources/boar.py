"""Reading a Boar repository, of any format, as a source: each session becomes an object."""

import hashlib
import json
import os
import re
import sqlite3
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

from filestore import times
from filestore.bag.names import check_path
from filestore.errors import ConflictError, FilestoreError
from filestore.fs import disk
from filestore.fs.digests import CHUNK
from filestore.inputs.config import Settings
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from migrate.results.outcomes import Outcome, Report, recording_failure
from migrate.sources import recognise
from migrate.sources.contract import Piece, PlannedVersion, Total, damaged_record, open_chunks

Tree = dict[str, dict[str, Any]]
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Repository:
    """A Boar repository on disk: its snapshots, blobs and recipes."""

    path: str

    def snapshot_folder(self, number: int) -> str:
        """Return a snapshot's folder, which is in the queue if its commit was interrupted."""
        committed = f"{self.path}/sessions/{number}"
        return committed if os.path.isdir(committed) else f"{self.path}/queue/{number}"

    def read(self, number: int, name: str) -> Any:
        """Return one of a snapshot's two JSON files, checked against session.md5 if it exists."""
        folder = self.snapshot_folder(number)
        try:
            data = disk.read_file(f"{folder}/{name}")
            if os.path.exists(f"{folder}/session.md5"):
                listed = re.search(
                    rf"([0-9a-f]{{32}}) [ *]{name}",
                    disk.read_file(f"{folder}/session.md5").decode(),
                )
                if listed and listed[1] != hashlib.md5(data, usedforsecurity=False).hexdigest():
                    raise ValueError("it does not match session.md5")
            return json.loads(data)
        except (OSError, ValueError, RecursionError) as error:
            raise damaged_record(f"{folder}/{name} cannot be read: {error}") from error

    def tree(self, number: int, known: tuple[int | None, Tree]) -> Tree:
        """Return a snapshot's files by name.

        `known` is an earlier snapshot's number and files. That is nearly always this one's base.
        """
        chain: dict[int, None] = {}
        base: int | None = number
        while base is not None and base != known[0]:
            if base in chain:
                raise ValueError("its bases form a cycle")
            chain[base] = None
            base = self.read(base, "session.json").get("base_session") or None
        tree = dict(known[1]) if base is not None else {}
        for snapshot in reversed(chain):
            for entry in self.read(snapshot, "bloblist.json"):
                if entry.get("action") == "remove":
                    tree.pop(entry["filename"], None)
                else:
                    tree[entry["filename"]] = entry
        return tree

    def _find(self, folder: str, name: str) -> str | None:
        """Return the path of a blob or recipe, which may still be in the queue, or None."""
        if not re.fullmatch(r"[0-9a-f]{32}(\.recipe)?", name):
            raise damaged_record(f"{name!r} is not the name of a blob")
        if os.path.isfile(path := f"{self.path}/{folder}/{name[:2]}/{name}"):
            return path
        queued = (f"{self.path}/queue/{number}/{name}" for number in _numbers(f"{self.path}/queue"))
        return next(filter(os.path.isfile, queued), None)

    def chunks(self, md5: str, size: int | None) -> Generator[bytes, None, None]:
        """Yield a blob's bytes, put together from its recipe if it was deduplicated."""
        if blob := self._find("blobs", md5):
            yield from _slice(blob, 0, os.path.getsize(blob))
            return
        recipe = self._find("recipes", f"{md5}.recipe")
        if not recipe:
            raise _missing(md5)
        try:
            pieces = json.loads(disk.read_file(recipe))["pieces"]
            # Before any is read: a wrong count of repeats could fill the store's disk.
            total = sum(int(part["size"]) * int(part.get("repeat", 1)) for part in pieces)
            if any(min(part["size"], part.get("repeat", 1)) < 0 for part in pieces):
                raise ValueError("a piece has a negative size or count")
            if size not in (None, total):
                raise ValueError(f"its pieces make {total} bytes, and not {size}")
            for piece in pieces:
                source = self._find("blobs", piece["source"])
                if not source:
                    raise _missing(piece["source"])
                if piece["offset"] + piece["size"] > os.path.getsize(source):
                    raise ValueError(f"a piece lies past the end of {piece['source']}")
                for _ in range(piece.get("repeat", 1) if piece["size"] else 0):
                    yield from _slice(source, piece["offset"], piece["size"])
        except _MALFORMED as error:
            raise damaged_record(f"{recipe} is malformed ({error!r})") from error


def _missing(md5: str) -> FilestoreError:
    return FilestoreError(
        f"The blob {md5} is missing. Find it in another copy, then retry.", "missing-content"
    )


def _slice(path: str, offset: int, size: int) -> Iterator[bytes]:
    with open(path, "rb", buffering=0) as file:
        file.seek(offset)
        while size > 0 and (chunk := file.read(min(CHUNK, size))):
            size -= len(chunk)
            yield chunk


def _numbers(folder: str) -> Iterator[int]:
    """Yield the numbers of the snapshots in a folder, in no order."""
    if os.path.isdir(folder):
        with os.scandir(folder) as entries:
            yield from (int(entry.name) for entry in entries if entry.name.isdecimal())


@dataclass
class Session:
    """A Boar session, which becomes one object with a version for each snapshot."""

    id: str
    repository: Repository
    snapshots: list[int]

    def source_size(self) -> None:
        """Return None, since only reading every snapshot would tell."""

    def survey(self, stored: StoredObject) -> tuple[list[PlannedVersion], Report]:
        """Return the versions that `stored` still lacks. Raise if it holds another history."""
        stored_fingerprints = {
            version.source["snapshot"]: version.source["fingerprint"]
            for version in stored.history()
            if version.source.get("system") == "Boar"
        }
        versions: list[PlannedVersion] = []
        known: tuple[int | None, Tree] = None, {}
        for number in self.snapshots:
            try:
                session = self.repository.read(number, "session.json")
                tree = self.repository.tree(number, known)
                if number not in stored_fingerprints and (tree or known[1]):
                    versions.append(self._plan_version(number, session, known[1], tree))
            except _MALFORMED as error:
                raise damaged_record(f"Snapshot {number} is malformed ({error!r})") from error
            if number in stored_fingerprints and (
                versions or stored_fingerprints[number] != session.get("fingerprint")
            ):
                raise ConflictError(
                    f"{self.id} already holds another Boar history. Migrate into another store.",
                    "id-in-use",
                )
            known = number, tree
        return versions, Report()

    def _plan_version(self, number: int, session: Any, before: Tree, tree: Tree) -> PlannedVersion:
        """Plan the version that turns the files of `before` into those of `tree`."""
        client = session["client_data"]
        created = _date(client)
        source = {"system": "Boar", "snapshot": number, "fingerprint": session.get("fingerprint")}
        edit = Edit(
            remove=before.keys() - tree.keys(),
            message=client.get("log_message"),
            created=created,
            source=source,
        )
        folder = self.repository.snapshot_folder(number)
        edit.tag_files = {
            f"source/{name}": disk.read_file(f"{folder}/{name}")
            for name in ("session.json", "bloblist.json")
        }
        version = PlannedVersion(edit)
        for name, entry in tree.items():
            if entry != before.get(name):
                md5 = entry["md5sum"]
                origin = {
                    "uri": f"boar:{self.id}/{name}",
                    "label": str(number),
                    "date": created,
                    "digest": f"md5:{md5}",
                }
                modified = (
                    times.from_nanoseconds(round(entry["mtime"] * 10**6) * 1000)
                    if "mtime" in entry
                    else created or times.now()
                )
                opener = partial(
                    open_chunks, partial(self.repository.chunks, md5, entry.get("size"))
                )
                version.pieces.append(
                    Piece(
                        check_path(name),
                        None,
                        "",
                        entry.get("size"),
                        {"md5": md5},
                        modified,
                        origin,
                        opener,
                    )
                )
        return version


def _date(client: Any) -> str | None:
    if "timestamp" in client:
        return times.from_nanoseconds(int(client["timestamp"]) * 10**9)
    try:
        # The oldest snapshots have only the client's local time, with no zone.
        return datetime.strptime(client["date"], "%a %b %d %H:%M:%S %Y").isoformat() + "Z"
    except (KeyError, ValueError):
        return None


def read(directory: str, settings: Settings) -> Iterator[Session | Outcome | Total]:
    """Return an iterator over the repository's sessions, preceded by their `Total`."""
    recognise.require_directory(directory)
    if recognise.kind_at(directory) != recognise.BOAR:
        raise recognise.wrong_kind(directory, recognise.BOAR)
    return _sessions(Repository(os.path.abspath(directory)))


def _sessions(repository: Repository) -> Iterator[Session | Outcome | Total]:
    with closing(sqlite3.connect("")) as table:
        table.execute(
            "CREATE TABLE snapshots (name TEXT, number INTEGER, PRIMARY KEY (name, number))"
        )
        unreadable = []
        for folder in ("sessions", "queue"):
            for number in _numbers(f"{repository.path}/{folder}"):
                outcome = Outcome(f"snapshot {number}", step="walk")
                with recording_failure(outcome):
                    name = _session_name(repository, number)
                    # Settings, and what is left of snapshots that were erased on purpose.
                    if not name.startswith("__meta_") and name != "__deleted":
                        table.execute(
                            "INSERT OR IGNORE INTO snapshots VALUES (?, ?)", (name, number)
                        )
                if outcome.failure:
                    unreadable.append(outcome)
        yield Total(table.execute("SELECT count(DISTINCT name) FROM snapshots").fetchone()[0])
        yield from unreadable
        for (name,) in table.execute("SELECT DISTINCT name FROM snapshots"):
            rows = table.execute(
                "SELECT number FROM snapshots WHERE name = ? ORDER BY number", (name,)
            )
            yield Session(name, repository, [number for (number,) in rows])


def _session_name(repository: Repository, number: int) -> str:
    session = repository.read(number, "session.json")
    try:
        name = "__deleted" if session.get("deleted") else str(session["client_data"]["name"])
        return name.encode().decode()  # JSON can spell what is not Unicode
    except _MALFORMED as error:
        raise damaged_record(f"Snapshot {number} names no session") from error
