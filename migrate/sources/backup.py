"""Reading a Fedora 4 `fcr:backup` directory as a source of objects."""

import base64
import gzip
import io
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, cast
from urllib.parse import SplitResult, urlsplit

from filestore import times
from filestore.errors import FilestoreError, InputError
from filestore.fedora import layout
from filestore.fedora.four import Fedora4, external_url_in
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import Snapshot, State, parse_state, state_path
from filestore.inputs.config import Settings
from filestore.reconcile.metadata.versions import Gathered, gathered_at
from filestore.reconcile.relinking.matching import match
from filestore.reconcile.relinking.survey import Binary
from filestore.reconcile.tenants import tenancy_of
from filestore.store.objects import StoredObject
from migrate.results.outcomes import Outcome, Report
from migrate.sources import recognise
from migrate.sources.backup_rdf import BackupRepository, is_resource
from migrate.sources.contract import PlannedVersion, Total, damaged_record
from migrate.sources.fedora_states import plan_versions, refuse_if_unsure, remarks
from migrate.sources.modeshape import JCR, Documents, Node, jcr

_MALFORMED = (KeyError, TypeError, ValueError, AttributeError)


@dataclass
class BackedUpObject:
    """One object in a backup: the binaries of one owner, and its RDF if that was asked for."""

    directory: str
    server: str
    owner: FedoraPath
    binaries: list[Binary] = field(default_factory=list)
    #: Each state's `data` property, by its path: the bytes themselves, or their SHA-1.
    data: dict[FedoraPath, dict[str, Any]] = field(default_factory=dict)
    gathered: Gathered | None = None
    error: FilestoreError | None = None
    #: The store, whose tenants decide the id.
    root_path: str = ""

    @property
    def id(self) -> str:
        """The id that the object gets in the store."""
        return tenancy_of(self.root_path).id_of(self.owner)

    def source_size(self) -> None:
        """Return None, since the RDF that comes with it has no size until it is planned."""

    def survey(self, stored: StoredObject) -> tuple[list[PlannedVersion], Report]:
        """Return the versions that `stored` still lacks, and a report of any oddities."""
        edit, notes = self.gathered.plan(stored) if self.gathered else (None, [])
        described = [PlannedVersion(edit)] if edit else []
        if not self.binaries:
            return described, Report(notes=notes)
        binaries = match(stored, self.owner, self.binaries).binaries
        refuse_if_unsure(stored, binaries)
        versions = plan_versions(stored, binaries, self.server, Fedora4.name, self._open)
        return versions + described, Report(
            notes=[*remarks(stored, binaries), *notes], owner=self.owner
        )

    def _open(self, state: State) -> BinaryIO:
        """Open a state's bytes, which are either in its document or in a file named by SHA-1."""
        data = self.data[state.path]
        if "$base64" in data:
            return io.BytesIO(base64.b64decode(data["$base64"]))
        sha1 = os.path.basename(data["$sha1"])
        path = f"{self.directory}/binaries/{sha1[:2]}/{sha1[2:4]}/{sha1[4:6]}/{sha1}.bin"
        if os.path.exists(f"{path}.gz"):
            return cast(BinaryIO, gzip.open(f"{path}.gz"))
        if os.path.exists(path):
            return open(path, "rb", buffering=0)
        raise FilestoreError(
            f"{path} is not in the backup. Find it in another, then retry.", "missing-content"
        )


def read(
    directory: str, settings: Settings, *, with_metadata: bool = False
) -> Iterator[BackedUpObject | Outcome | Total]:
    """Return an iterator over the backup's objects, preceded by their `Total`.

    With FEDORA_URL set, only those inside that container are included. An object that cannot be
    read comes as a failed `Outcome`.
    """
    recognise.require_directory(directory)
    if recognise.kind_at(directory) != recognise.BACKUP:
        raise recognise.wrong_kind(directory, recognise.BACKUP)
    return _objects(
        os.path.abspath(directory),
        urlsplit(settings.fedora_url or "/rest"),
        settings.root or "",
        with_metadata=with_metadata,
    )


def _objects(
    directory: str, url: SplitResult, root_path: str, *, with_metadata: bool
) -> Iterator[BackedUpObject | Outcome | Total]:
    """Walk the backup twice: once to count its objects, and once to read them."""
    server = f"{url.scheme}://{url.netloc}" if url.netloc else ""
    with closing(sqlite3.connect("")) as table:
        documents = Documents(directory, table)
        base = FedoraPath.listed(url.path)
        root = base.root if base.root.names else base.root / "rest"
        repository = BackupRepository(documents, table, server, base if base.names else root)
        walker_arguments = (documents, repository, directory, server, base, root_path)

        def walk(walker: _Walker) -> Iterator[BackedUpObject | Outcome]:
            return (item for key in documents.roots() for item in walker.visit(key, root))

        counter = _Walker(*walker_arguments, with_metadata=with_metadata, reads_binaries=False)
        count = sum(1 for _ in walk(counter))
        if documents.roots() and not counter.found_base and not documents.broken:
            raise InputError(
                f"The backup holds nothing at {url.path}."
                " Correct FEDORA_URL, or unset it to take everything."
            )
        yield Total(count)
        for path, why in documents.broken.items():
            error = damaged_record(f"{path} cannot be read to its end ({why})")
            yield Outcome(os.path.basename(path), step="walk").fail(error)
        if not documents.roots():
            yield Outcome("backup", step="walk").fail(
                damaged_record(f"{directory} has no root node")
            )
        yield from walk(_Walker(*walker_arguments, with_metadata=with_metadata))


class _Walker:
    """Walks the tree of nodes, and groups the binaries by their owners."""

    def __init__(
        self,
        documents: Documents,
        repository: BackupRepository,
        directory: str,
        server: str,
        base: FedoraPath,
        root_path: str,
        *,
        with_metadata: bool,
        reads_binaries: bool = True,
    ) -> None:
        self._documents, self._directory = documents, directory
        self._server, self._base, self._reads_binaries = server, base, reads_binaries
        self._repository, self._with_metadata = repository, with_metadata
        self._root_path = os.path.abspath(root_path)
        self._open: dict[FedoraPath, BackedUpObject] = {}
        self.found_base = False

    def _object(self, owner: FedoraPath) -> BackedUpObject:
        """Return the object that is being gathered for `owner`, and start one if need be."""
        return self._open.setdefault(
            owner, BackedUpObject(self._directory, self._server, owner, root_path=self._root_path)
        )

    def visit(self, key: str, path: FedoraPath) -> Iterator[BackedUpObject | Outcome]:
        """Yield the objects at and below a node, each when the walk leaves its owner."""
        if not (path == self._base or path.is_inside(self._base) or self._base.is_inside(path)):
            return
        self.found_base |= path == self._base
        try:
            node = self._documents.node(key)
            if jcr(node, "primaryType")["$name"] == "nt:file":
                owner = self._object(layout.owner_of(path))
                if self._reads_binaries:
                    owner.binaries.append(self._binary(node, path, owner))
            else:
                for name, child in self._documents.children(node):
                    if name not in ("jcr:system", "#"):
                        yield from self.visit(child, path / name)
            if self._with_metadata and is_resource(node) and not self._base.is_inside(path):
                self._describe(path)
        except (FilestoreError, *_MALFORMED) as error:
            if isinstance(error, FilestoreError):
                failure = error
            else:
                failure = damaged_record(f"The backup's record of {path} is malformed ({error!r})")
            self._object(layout.owner_of(path)).error = failure
        if finished := self._open.pop(path, None):
            yield Outcome(finished.id).fail(finished.error) if finished.error else finished

    def _describe(self, path: FedoraPath) -> None:
        if gathered := gathered_at(self._repository, path, has_binaries=path in self._open):
            self._object(path).gathered = gathered

    def _binary(self, node: Node, path: FedoraPath, owner: BackedUpObject) -> Binary:
        """Read a binary's snapshots, oldest first, and its current state."""
        documents = self._documents
        snapshots = []
        if history := jcr(node, "versionHistory"):
            labels = documents.child(documents.node(history["$ref"]), "jcr:versionLabels")
            for namespace, named in labels.get("properties", {}).items():
                if namespace == JCR:
                    continue
                for name, reference in named.items():
                    label = documents.prefix(namespace, history["$ref"]) + name
                    version = documents.node(reference["$ref"])
                    date = times.from_nanoseconds(
                        times.to_nanoseconds(jcr(version, "created")["$date"])
                    )
                    snapshot = Snapshot(label, state_path(path, label), date)
                    snapshots.append(
                        self._state(
                            documents.child(version, "jcr:frozenNode"), path, snapshot, owner
                        )
                    )
        snapshots.sort(key=lambda state: times.to_nanoseconds(state.date or ""))
        return Binary(path, snapshots, self._state(node, path, None, owner))

    def _state(
        self, file: Node, path: FedoraPath, snapshot: Snapshot | None, owner: BackedUpObject
    ) -> State:
        """Read one state of a binary, and note in `owner` where its bytes are."""
        content = self._documents.child(file, "jcr:content")
        subject = self._repository.uri(snapshot.path if snapshot else path)
        state = parse_state(path, self._repository.description(subject, content, file), snapshot)
        data = owner.data[state.path] = jcr(content, "data")
        digests = state.digests or ({"sha1": data["$sha1"]} if "$sha1" in data else {})
        return replace(state, digests=digests, external_url=external_url_in(state.mime_type))
