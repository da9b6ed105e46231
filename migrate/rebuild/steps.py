"""The steps of a rebuild. Each compares Fedora with the store, and adds what is missing."""

import re
from collections.abc import Iterator

from filestore.errors import ConfigurationError, ConflictError, FilestoreError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import TYPE
from filestore.fedora.server import Fedora
from filestore.fedora.states import state_path
from filestore.reconcile.links import is_into, plain_url, resolve_link, type_in
from filestore.reconcile.metadata.records import KINDS
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.metadata.resources import FILENAME, MIME_TYPE
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from migrate.job import Job
from migrate.rebuild.catalogue import Catalogue, Entry
from migrate.rebuild.histories import Stage, history_of
from migrate.rebuild.replay_plan import ReplayPlan
from migrate.rebuild.triples import read_back, set_triples, unexpected_triples
from migrate.results.outcomes import EMPTY, REBUILT, Note, Report, step

_TURTLE = {"Content-Type": "text/turtle"}


def refuse_anything_else(job: Job, catalogue: Catalogue, container: FedoraPath) -> None:
    """Raise ConfigurationError if a container holds what no earlier rebuild would have left."""
    fedora = job.fedora
    if not fedora.has(container):
        return
    for path in fedora.children(container, patience=20):
        entry = catalogue.entry_at(path)
        is_binary = fedora.look(path).is_binary
        if entry:
            cause = _difference(job, entry)
        else:
            is_on_the_way = catalogue.leads_to_an_entry(path) and not is_binary
            cause = None if is_on_the_way else "is not in the store"
        if cause:
            raise ConfigurationError(
                f"{fedora.url(fedora.base)} holds something else: {path} {cause}. Nothing was"
                " changed. Give FEDORA_URL an empty container; or if this Fedora was restored"
                " from a backup, run `filestore-migrate recover`."
            )
        if not is_binary:
            refuse_anything_else(job, catalogue, path)


def _difference(job: Job, entry: Entry) -> str | None:
    """Say how Fedora's resource differs from any that a rebuild makes, if it does."""
    recorded = entry.resource
    present = read_back(job.fedora, recorded)
    if not present:
        return None
    if present.is_binary != recorded.is_binary:
        return "is another kind of resource"
    linked_file = resolve_link(locate(job.root, entry.object_id), present.external_url)
    has_same_link = (
        recorded.external_url is not None and present.external_url == recorded.external_url
    )
    if present.is_binary and not linked_file and not has_same_link:
        return "has bytes, or a link, of its own"
    strange = unexpected_triples(recorded, present)
    return f"has a triple that the store lacks, {strange[0]}" if strange else None


@step("rebuild")
def create(job: Job, entry: Entry) -> Iterator[Report]:
    """Make one resource without its triples, unless Fedora has it.

    The triples come later, since Fedora 4 takes no link to a resource that is still to come.
    """
    fedora, resource = job.fedora, entry.resource
    path = resource.path
    yield Report(EMPTY)
    if path.name == "fcr:acl" or not resource.triples:
        return  # an empty resource stands for a parent that Fedora 6 never made
    is_replay = bool(_replay_plan(job, entry))
    allowed = (404, 410, 500) if is_replay else (404,)
    status = fedora.http.request("HEAD", path, allow=allowed).status
    if status == 410:
        fedora.delete(path / "fcr:tombstone")  # it is older than what the store has at this path
    elif status != 404:
        return
    if not fedora.keeps_labels and re.search("%[0-9A-Fa-f]{2}", path.key):
        raise FilestoreError(
            f"{fedora.name} would decode the % in {path} and take it for another path. Its file"
            " stays in the bag.",
            "bad-path",
        )
    yield Report(owner=path)
    if _is_foreign(job, entry):
        assert resource.external_url
        name, mime_type = (
            next(iter(resource.values(predicate)), "") for predicate in (FILENAME, MIME_TYPE)
        )
        fedora.put_external(path, resource.external_url, name, mime_type, None)
    elif not resource.is_binary:
        fedora.make_container(path, [kind for kind in resource.values(TYPE) if kind in KINDS])
    elif stages := history_of(locate(job.root, entry.object_id), entry):
        if path.parent.name == "files" and not entry.is_described:
            fedora.make_file_set(layout.owner_of(path))
        _put(job, entry, stages[0], None)


def _replay_plan(job: Job, entry: Entry) -> ReplayPlan | None:
    return ReplayPlan.of(job.root, locate(job.root, entry.object_id)) if job.is_recovery else None


def _is_foreign(job: Job, entry: Entry) -> bool:
    """Whether a binary links to another server. A link to a lost file of ours does not count."""
    url = entry.resource.external_url
    return bool(url) and not is_into(locate(job.root, entry.object_id), url)


def fill(job: Job, entries: list[Entry]) -> Iterator[Report]:
    """Give one object's resources their triples and histories.

    A snapshot takes the triples in, so they come first. A recovery also removes triples.
    """
    refused: list[str] = []
    plan = _replay_plan(job, entries[0])
    for entry in entries:
        with step("rebuild"):
            resource, stages = entry.resource, []
            may_set_triples = not plan or entry.old_path.key not in plan.changed_in_fedora
            if not resource.triples:
                continue
            if resource.is_binary and not _is_foreign(job, entry):
                if not (stages := history_of(locate(job.root, entry.object_id), entry)):
                    continue
            elif resource.path.name == "fcr:acl" and not _make_acl(job.fedora, entry):
                refused += map(str, sorted(resource.users_triples))
                continue
            has_changed = False
            if may_set_triples:
                replaces = bool(plan) and entry.is_described
                has_changed, newly_refused = set_triples(job.fedora, resource, replaces=replaces)
                refused += newly_refused
            if stages:
                has_changed |= _add_states(job, entry, stages, is_replay=bool(plan))
        yield Report(REBUILT if has_changed or entry.is_new else None, notes=_remarks(entry))
    if refused:
        with step("confirm"):
            raise FilestoreError(
                f"All else is there, but {job.fedora.name} would not take {len(refused)} of its"
                f" triples: {' '.join(refused[:5])} They stay in the bag.",
                "not-set",
            )


def _remarks(entry: Entry) -> list[Note]:
    notes = []
    if not entry.is_described:
        message = f"{entry.resource.path} is newer than the store's metadata, and has only its file"
        notes.append(("undescribed", message))
    if entry.why_closed:
        notes.append(
            ("closed", f"{entry.why_closed}. It is closed to the public: check its rights")
        )
    return notes


def _make_acl(fedora: Fedora, entry: Entry) -> bool:
    """Create an access list if it is missing. Return whether this Fedora has such lists."""
    path = entry.resource.path
    if fedora.keeps_acls and not LiveRepository(fedora).own_acl(path.parent):
        rules = "\n".join(map(str, sorted(entry.resource.users_triples)))
        fedora.http.request("PUT", path, _TURTLE, rules.encode())
    return fedora.keeps_acls


def _add_states(job: Job, entry: Entry, stages: list[Stage], *, is_replay: bool) -> bool:
    """Give a binary the states that it lacks. Return whether there was anything to do."""
    fedora, path = job.fedora, entry.resource.path
    stored = locate(job.root, entry.object_id)
    urls = [stage.file_ref.url(job.settings.host, stored) for stage in stages]
    state = fedora.describe(path)
    made = [snapshot.label for snapshot in fedora.snapshots(path)]
    # A link of an earlier release, or to an earlier host, is spelled otherwise and as good.
    linked = resolve_link(stored, state.external_url)
    is_pending = type_in(state.external_url) is not None
    current = (
        linked.url(job.settings.host, stored) if linked and not is_pending else None,
        state.filename,
    )
    if fedora.keeps_labels:
        first = max((n + 1 for n, stage in enumerate(stages) if stage.label in made), default=0)
    else:
        with_same_bytes = (
            n
            for n, stage in enumerate(stages)
            if linked and stage.file_ref.file.sha256 == linked.file.sha256
        )
        first = max(
            (n for n, url in enumerate(urls) if url == current[0]),
            default=max(with_same_bytes, default=0),
        )
    lost_url = entry.resource.external_url if fedora.keeps_labels else None
    has_changed = False
    for stage, url in zip(stages[first:], urls[first:], strict=True):
        if lost_url and not stage.label:
            # The current file is lost, and an older one must not pass for it.
            if state.external_url != lost_url or has_changed:
                fedora.put_external(
                    path, lost_url, state.filename, stage.file_ref.file.mime_type, None
                )
            return True
        if current != (url, stage.filename):
            _put(job, entry, stage, fedora.look(path).etag)
            current, has_changed = (url, stage.filename), True
        if stage.label and (fedora.keeps_labels or url != urls[-1]):
            fedora.snapshot(path, stage.label)
            has_changed = True
    with step("confirm"):
        if is_replay:
            _confirm_newest(fedora, stored, path, stages[first:])
        else:
            _confirm(fedora, path, stages, urls)
    return has_changed


def _confirm_newest(
    fedora: Fedora, stored: StoredObject, path: FedoraPath, stages: list[Stage]
) -> None:
    """Check the states that a recovery has added to those that Fedora still had."""
    for stage in stages if fedora.keeps_labels else stages[-1:]:
        linked = resolve_link(stored, fedora.look(state_path(path, stage.label)).redirect)
        if not linked or linked.file.sha256 != stage.file_ref.file.sha256:
            message = f"{path} does not have the history that it was given. Retry."
            raise ConflictError(message, "changed")


def _put(job: Job, entry: Entry, stage: Stage, etag: str | None) -> None:
    stored = locate(job.root, entry.object_id)
    job.host.require_file(stored, stage.file_ref)
    url, mime_type = stage.file_ref.url(job.settings.host, stored), stage.file_ref.file.mime_type
    job.fedora.put_external(entry.resource.path, url, stage.filename, mime_type, etag)


def _confirm(fedora: Fedora, path: FedoraPath, stages: list[Stage], urls: list[str]) -> None:
    """Raise ConflictError unless a binary has exactly the states that it was given."""
    states = [fedora.describe(path, snapshot) for snapshot in (*fedora.snapshots(path), None)]
    if fedora.keeps_labels:
        expected = [(stage.label, plain_url(url)) for stage, url in zip(stages, urls, strict=True)]
        is_whole = [(state.label, plain_url(state.external_url)) for state in states] == expected
    else:
        actual = [plain_url(state.external_url) for state in states]
        is_whole = set(actual) == set(map(plain_url, urls)) and actual[-1] == plain_url(urls[-1])
    if not is_whole:
        raise ConflictError(
            f"{path} does not have the history that it was given. Retry.", "changed"
        )
