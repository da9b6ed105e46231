"""Verify: Fedora, the disk and the URLs against each other. It only reads."""

from collections.abc import Iterator

from filestore.errors import FilestoreError, NotFoundError
from filestore.fedora.server import Fedora, Resource, State
from filestore.store.objects import StoredObject
from migrate import model
from migrate.journal import read_journal
from migrate.live import Job, attempt
from migrate.model import Outcome, costing_one_object
from migrate.prove import read_back
from migrate.survey import Target, survey
from migrate.timeline import PLACEHOLDER, Binary, Timeline

COLUMNS = (
    "id",
    "uri",
    "label",
    "version",
    "filename",
    "mime_type",
    "size",
    "digest_before",
    "digest_after",
    "sha256",
    "url",
    "result",
)
_OK = "ok"
# These are as the migration has to leave them, so they are named but are not failures.
_EXPECTED = ("external", "bytes-remain")


def verify(job: Job, owner: Resource, stored: StoredObject, outcome: Outcome) -> None:
    binaries, outcome.nested = survey(job.fedora, owner)
    outcome.step, outcome.result = "verify", model.VERIFIED if binaries else model.EMPTY
    if not owner.is_binary:
        _note_container_snapshots(job.fedora, owner.path, outcome)
        if any(each.path.startswith(f"{owner.path}/files/") for each in binaries):
            _note_container_snapshots(job.fedora, f"{owner.path}/files", outcome)
    timeline = Timeline(stored, owner.path, binaries)
    timeline.match()
    problems = []
    for binary in binaries:
        for state in binary.states:
            row = _row(outcome.id, job, binary, state)
            code, message = _judge(job, stored, binary, state, row)
            outcome.rows.append(row | {"result": code})
            if code != _OK:
                outcome.note(code, f"{state.path} {message}")
                problems += [] if code in _EXPECTED else [code]
        recorded = [
            link.file.origin.get("label")
            for link in timeline.changes.get(binary.role, [])
            if link.file.origin
        ]
        for code, message in _label_problems(binary, list(dict.fromkeys(filter(None, recorded)))):
            outcome.note(code, f"{binary.path} {message}")
            problems.append(code)
    if read_journal(stored):
        problems.insert(0, "half-relinked")
    if problems:
        raise FilestoreError(
            f"It does not verify: {', '.join(dict.fromkeys(problems))}.", problems[0]
        )


def verify_target(job: Job, target: Target) -> Outcome:
    if not target.is_plain_container:
        return attempt(verify, job, target)
    outcome = Outcome(target.id, model.EMPTY, step="verify")
    with costing_one_object(outcome):
        _note_container_snapshots(job.fedora, target.name, outcome)
    return outcome


def _row(object_id: str, job: Job, binary: Binary, state: State) -> dict[str, object]:
    row: dict[str, object] = dict.fromkeys(COLUMNS)
    row.update(
        id=object_id,
        uri=job.fedora.http.origin + binary.path,
        label=state.label,
        filename=state.filename,
        url=state.external_url,
    )
    if not state.external_url:
        digest = next((f"{name}:{value}" for name, value in sorted(state.digests.items())), None)
        row.update(mime_type=state.mime_type, size=state.size, digest_before=digest)
    return row


def _judge(
    job: Job, stored: StoredObject, binary: Binary, state: State, row: dict[str, object]
) -> tuple[str, str]:
    link = binary.links.get(state.label)
    if not link:
        if not state.external_url:
            return "not-migrated", "holds bytes in Fedora that are not in the store"
        if state.external_url.startswith(f"{job.settings.host}/"):
            return "missing-from-store", f"points to {state.external_url}, which the store lacks"
        return "external", f"points to another server: {state.external_url}"
    file = link.file
    before = str(
        row["digest_before"] or (file.origin or {}).get("digest") or f"sha256:{file.sha256}"
    )
    algorithm, _, digest = before.partition(":")
    row.update(
        version=link.version,
        mime_type=file.mime_type,
        size=file.size,
        digest_before=before,
        sha256=file.sha256,
    )
    try:
        row["digest_after"] = (
            f"{algorithm}:{read_back(stored, link, {algorithm: digest})[algorithm]}"
        )
        if not state.external_url:
            is_memento = state.label and not job.fedora.has_labels
            return (
                "bytes-remain" if is_memento or binary.foreign else "not-relinked",
                "is copied, and Fedora still holds its bytes",
            )
        if job.fedora.look(state.path).redirect != link.url(job.settings.host, stored):
            return "other-host", f"points to {state.external_url}; `run --rehost` changes that"
        job.host.require_file(stored, link)
    except FilestoreError as error:
        if error.code not in ("store-damaged", "not-served"):
            raise
        return error.code, str(error)
    return _OK, ""


def _label_problems(binary: Binary, recorded: list[str]) -> Iterator[tuple[str, str]]:
    present = [state.label for state in binary.snapshots]
    if PLACEHOLDER in present:
        yield "half-relinked", "still has its placeholder; `run` finishes it"
    if missing := [label for label in recorded if label not in present]:
        yield "missing-label", f"has lost the snapshots {', '.join(missing)}, which the store has"
    elif [label for label in present if label in recorded] != recorded:
        yield "label-order", "has its snapshots in another order than before"


def _note_container_snapshots(fedora: Fedora, container: str, outcome: Outcome) -> None:
    """A container's snapshot holds its binaries' bytes too, and relinking does not reach them."""
    for snapshot in fedora.snapshots(container) if fedora.has_labels else ():
        for path in _frozen_binaries(fedora, snapshot.path):
            outcome.note(
                "container-snapshot",
                f"{path} holds bytes in a container's snapshot; deleting the snapshot frees them",
            )


def _frozen_binaries(fedora: Fedora, container: str) -> Iterator[str]:
    for path in fedora.children(container):
        if not path.startswith(f"{container}/"):
            continue  # a child with snapshots of its own is only referred to
        try:
            resource = fedora.look(path)
        except NotFoundError:
            continue
        if not resource.is_binary:
            yield from _frozen_binaries(fedora, path)
        elif not resource.redirect:
            yield path
