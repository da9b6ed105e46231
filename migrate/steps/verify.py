"""Verify: Fedora, the disk and the URLs against each other. It only reads."""

from collections.abc import Iterator
from typing import NamedTuple

from filestore.errors import FilestoreError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import State
from filestore.linking.links import Link, label_of
from filestore.linking.survey import Binary
from migrate.job import LiveObject
from migrate.outcomes import VERIFIED, Note, Report, step
from migrate.steps.prove import read_back
from migrate.steps.survey import Found

_OK = "ok"
# These are as the migration has to leave them, so they are named but are not failures.
_EXPECTED = ("external", "bytes-remain", "container-snapshot")


class Row(NamedTuple):
    """One state, as a line of the CSV."""

    id: str
    uri: str
    label: str | None
    version: int | None = None
    filename: str = ""
    mime_type: str | None = None
    size: int | None = None
    digest_before: str | None = None
    digest_after: str | None = None
    sha256: str | None = None
    url: str | None = None
    result: str = _OK


def compare(item: LiveObject, found: Found) -> Iterator[Report]:
    """Raises after its report, if that names anything that is not as it should be."""
    with step("verify"):
        owner, rows, notes = item.owner.path, [], []
        if not item.owner.is_binary:
            notes += container_snapshots(item.job.fedora, owner)
        if any(each.path.is_inside(owner / "files") for each in found.binaries):
            notes += container_snapshots(item.job.fedora, owner / "files")
        for binary in found.binaries:
            for state in binary.states:
                row, message = _judge(item, binary, state)
                rows.append(row._asdict())
                notes += [] if row.result == _OK else [(row.result, f"{state.path} {message}")]
            notes += [(code, f"{binary.path} {text}") for code, text in _label_problems(binary)]
        yield Report(VERIFIED if found.binaries else None, notes=notes, rows=rows)
        problems = ["half-relinked"] if found.journal else []
        if problems := problems + [code for code, _ in notes if code not in _EXPECTED]:
            listed = ", ".join(dict.fromkeys(problems))
            raise FilestoreError(f"It does not verify: {listed}.", problems[0])


def _judge(item: LiveObject, binary: Binary, state: State) -> tuple[Row, str]:
    url, link = state.external_url, binary.links.get(state.label)
    row = Row(item.id, item.job.fedora.url(binary.path), state.label, None, state.filename, url=url)
    if not url:
        row = row._replace(mime_type=state.mime_type, size=state.size, digest_before=state.digest)
    if not link:
        code, message = _without_a_file(item, url)
        return row._replace(result=code), message
    version, file = link
    before = row.digest_before or (file.origin or {}).get("digest") or f"sha256:{file.sha256}"
    algorithm, _, digest = before.partition(":")
    row = row._replace(version=version, mime_type=file.mime_type, size=file.size)
    row = row._replace(digest_before=before, sha256=file.sha256)
    try:
        after = read_back(item.stored, link, {algorithm: digest})[algorithm]
        row = row._replace(digest_after=f"{algorithm}:{after}")
        code, message = _with_a_file(item, binary, state, link)
    except FilestoreError as error:
        if error.code not in ("store-damaged", "not-served"):
            raise
        code, message = error.code, str(error)
    return row._replace(result=code), message


def _without_a_file(item: LiveObject, url: str | None) -> Note:
    if not url:
        return "not-migrated", "holds bytes in Fedora that are not in the store"
    if url.startswith(f"{item.job.settings.host}/"):
        return "missing-from-store", f"points to {url}, which the store lacks"
    return "external", f"points to another server: {url}"


def _with_a_file(item: LiveObject, binary: Binary, state: State, link: Link) -> Note:
    job = item.job
    if not state.external_url:
        code = "bytes-remain" if state.is_permanent or binary.foreign else "not-relinked"
        return code, "is copied, and Fedora still holds its bytes"
    if job.fedora.look(state.path).redirect != link.url(job.settings.host, item.stored):
        return "other-host", f"points to {state.external_url}; `run --rehost` changes that"
    job.host.require_file(item.stored, link)
    return _OK, ""


def _label_problems(binary: Binary) -> Iterator[Note]:
    present = [state.label for state in binary.snapshots]
    recorded = list(dict.fromkeys(filter(None, (label_of(each.file) for each in binary.changes))))
    if binary.has_placeholder:
        yield "half-relinked", "still has its placeholder; `run` finishes it"
    if missing := [label for label in recorded if label not in present]:
        yield "missing-label", f"has lost the snapshots {', '.join(missing)}, which the store has"
    elif [label for label in present if label in recorded] != recorded:
        yield "label-order", "has its snapshots in another order than before"


def container_snapshots(fedora: Fedora, container: FedoraPath) -> list[Note]:
    what = "holds bytes in a container's snapshot; deleting the snapshot frees them"
    return [("container-snapshot", f"{path} {what}") for path in fedora.frozen_binaries(container)]
