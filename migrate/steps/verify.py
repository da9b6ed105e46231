"""Verify: Fedora, the disk and the URLs against each other. It only reads."""

from collections.abc import Iterator
from typing import NamedTuple

from filestore.codes import Effect, has_effect
from filestore.errors import FilestoreError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fedora.states import State
from filestore.reconcile import flags
from filestore.reconcile.links import FileRef, is_into, is_link_to_other_object, plain_url
from filestore.reconcile.losses import is_accepted_loss
from filestore.reconcile.relinking.survey import Binary
from filestore.reconcile.snapshots import recorded
from filestore.store.holds import RECOVER_HINT
from filestore.store.objects import StoredObject
from migrate.job import Job, LiveObject
from migrate.results.outcomes import EMPTY, VERIFIED, Note, Report, step
from migrate.runner.walk import Target
from migrate.sources.fedora_states import SUSPECT
from migrate.steps.prove import read_back
from migrate.steps.reconcile import absent_binaries, behind_fedora
from migrate.steps.survey import ANOTHERS, Found

_OK = "ok"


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


class Seen(NamedTuple):
    """What had to be asked while no writer could come between."""

    notes: list[Note]
    #: Where Fedora sends a client for each state that is a link.
    redirects: dict[FedoraPath, str | None]
    #: Whether either half has gone back in time, so that nothing else is judged.
    is_held: bool = False


@step("verify")
def look_at_fedora(found: Found) -> Seen:
    """Ask Fedora all that a verification needs, while the caller holds the object's lock."""
    job, _, owner, stored = found.item
    notes = behind_fedora(found)
    if any(code != "changed-in-fedora" for code, _ in notes):
        return Seen(notes, {}, is_held=True)  # any other advice would undo something
    notes += [absence.note for absence in absent_binaries(found)]
    for binary in found.binaries:
        notes += [
            (code, f"{binary.path} {text}") for code, text in _history_problems(job, stored, binary)
        ]
    if not owner.is_binary:
        notes += _container_snapshots(job.fedora, owner.path)
    if any(binary.path.is_inside(owner.path / "files") for binary in found.binaries):
        notes += _container_snapshots(job.fedora, owner.path / "files")
    linked = (
        state
        for binary in found.binaries
        for state in binary.states
        if state.external_url and state.label in binary.links
    )
    return Seen(notes, {state.path: job.fedora.look(state.path).redirect for state in linked})


def compare(found: Found, seen: Seen) -> Iterator[Report]:
    """Yield a report with a row for each state, checked against the disk and the host.

    Raises after its report, if that names anything that is not as it should be.
    """
    with step("verify"):
        rows, notes = [], []
        for binary in found.binaries:
            states = binary.foreign if seen.is_held else binary.states
            for state in states:
                row, message = _judge(found.item, seen, binary, state)
                rows.append(row._asdict())
                if row.result != _OK:
                    notes.append((row.result, f"{state.path} {message}"))
        notes += seen.notes
        yield Report(VERIFIED if found.binaries else None, notes=notes, rows=rows)
        problems = ["half-relinked"] if found.journal else []
        problems += [code for code, _ in notes if not has_effect(code, Effect.NOTE)]
        if problems:
            listed = ", ".join(dict.fromkeys(problems))
            raise FilestoreError(f"It does not verify: {listed}.", problems[0])


def verify_container(job: Job, target: Target) -> Iterator[Report]:
    """Report any bytes that a container's own snapshots still hold."""
    with step("verify"):
        assert isinstance(target.name, FedoraPath)
        yield Report(EMPTY, notes=_container_snapshots(job.fedora, target.name))


def _judge(item: LiveObject, seen: Seen, binary: Binary, state: State) -> tuple[Row, str]:
    """Return one state's row, and what is wrong with it, if anything."""
    url, file_ref = state.external_url, binary.links.get(state.label)
    row = Row(item.id, item.job.fedora.url(binary.path), state.label, None, state.filename, url=url)
    if not url and state.label not in binary.lost:
        row = row._replace(mime_type=state.mime_type, size=state.size, digest_before=state.digest)
    if not file_ref:
        code, message = _without_a_file(item, url)
        return row._replace(result=code), message
    version, file = file_ref
    before = row.digest_before or (file.origin or {}).get("digest") or f"sha256:{file.sha256}"
    algorithm, _, digest = before.partition(":")
    row = row._replace(version=version, mime_type=file.mime_type, size=file.size)
    row = row._replace(digest_before=before, sha256=file.sha256)
    try:
        after = read_back(item.stored, file_ref, {algorithm: digest})[algorithm]
        row = row._replace(digest_after=f"{algorithm}:{after}")
        code, message = _with_a_file(item, seen, binary, state, file_ref)
    except FilestoreError as error:
        if error.code not in ("store-damaged", "not-served"):
            raise
        code, message = error.code, str(error)
    return row._replace(result=code), message


def _without_a_file(item: LiveObject, url: str | None) -> Note:
    """Return the verdict on a state that matches no stored file."""
    if not url:
        return "not-migrated", "holds bytes in Fedora that are not in the store"
    if is_link_to_other_object(item.job.settings.host, item.stored, url):
        return "other-object", f"points to {url}, {ANOTHERS}"
    if is_accepted_loss(item.stored, url):
        return "lost", f"points to {url}, whose loss was accepted"
    if url.startswith(f"{item.job.settings.host}/") or is_into(item.stored, url):
        return "missing-from-store", f"points to {url}, which the store lacks. {RECOVER_HINT}"
    return "external", f"points to another server: {url}"


def _with_a_file(
    item: LiveObject, seen: Seen, binary: Binary, state: State, file_ref: FileRef
) -> Note:
    """Return the verdict on a state whose stored file has read back intact."""
    job = item.job
    if state.label in binary.lost:
        return "lost-link", "has lost its link, and answers with no bytes; `run` links it again"
    if not state.external_url:
        code = "bytes-remain" if state.is_permanent or binary.foreign else "not-relinked"
        return code, "is copied, and Fedora still holds its bytes"
    if plain_url(seen.redirects[state.path]) != plain_url(
        file_ref.url(job.settings.host, item.stored)
    ):
        return "other-host", f"points to {state.external_url}; `run --rehost` changes that"
    job.host.require_file(item.stored, file_ref)
    return _OK, ""


def _history_problems(job: Job, stored: StoredObject, binary: Binary) -> Iterator[Note]:
    fedora, kept = job.fedora, recorded(stored, binary.path)
    present = [state.label for state in binary.snapshots]
    # An upgrade to Fedora 6 turns labelled snapshots into mementos, which are named by their time.
    known = [label for label in kept if fedora.keeps_labels or label.isdigit()]
    labelled = binary.states[:-1] if fedora.keeps_labels else []
    for state in labelled:
        if state.label in kept:
            kept[state.label].description(stored)  # raises if it is missing or damaged
        elif state.external_url and state.label in binary.links and flags.keeps_metadata(job.root):
            yield "stale-description", f"has a snapshot {state.label} that `run` has yet to record"
    if binary.is_suspect:
        yield "lost-link", SUSPECT
    if binary.has_placeholder:
        yield "half-relinked", "still has its placeholder; `run` finishes it"
    if missing := [label for label in known if label not in present]:
        yield "missing-label", f"has lost the snapshots {', '.join(missing)}, which the store has"
    elif [label for label in present if label in known] != known:
        yield "label-order", "has its snapshots in another order than before"


def _container_snapshots(fedora: Fedora, container: FedoraPath) -> list[Note]:
    if not container.key:
        return []  # the root has no snapshots, and Fedora 4 answers 500 when it is asked for them
    what = "holds bytes in a container's snapshot; deleting the snapshot frees them"
    return [("container-snapshot", f"{path} {what}") for path in fedora.frozen_binaries(container)]
