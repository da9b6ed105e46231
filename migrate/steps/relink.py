"""Relink: plan what Fedora must hold, journal that, make the calls, and confirm them."""

import re
from collections.abc import Sequence

from filestore.errors import ConflictError, FilestoreError
from filestore.fedora.states import State
from filestore.reconcile.relinking import relink as in_fedora
from filestore.reconcile.relinking.confirm import confirm
from filestore.reconcile.relinking.journal import close_journal
from filestore.reconcile.relinking.plans import Task
from migrate.job import Job, LiveObject
from migrate.results.outcomes import Note, Report, step
from migrate.steps.survey import Found


def plan(found: Found, host: str | None) -> list[Task]:
    """Return the tasks that point Fedora at `host`; or with None, that give it back the bytes."""
    return in_fedora.tasks_for(found.item.stored, found.binaries, found.journal, host)


@step("relink")
def relink(item: LiveObject, found: Found, host: str | None, result: str) -> Report:
    """Journal, carry out and confirm an object's tasks. Report `result` if there were any.

    The caller has held the FedoraLock since the survey.
    """
    job, _, owner, stored = item
    if tasks := plan(found, host):
        if item.linked.mark().open_transactions:
            raise ConflictError(
                f"An open transaction has written to {owner.path}. Retry.", "changed"
            )
        refuse_if_unsafe(job, tasks)
    in_fedora.begin(job.root, stored, owner.path, tasks)
    for task in tasks:
        in_fedora.relink(job.fedora, task)
        with step("confirm"):
            confirm(job.fedora, task)
    if found.binaries or found.journal:
        close_journal(job.root, stored)
    return Report(result if tasks else None, notes=what_remains(found) if host else ())


def what_remains(found: Found) -> list[Note]:
    """Return a note if mementos keep bytes in Fedora after the relink."""
    snapshots = (
        state for binary in found.binaries if not binary.foreign for state in binary.snapshots
    )
    if not any(state.is_permanent and not state.external_url for state in snapshots):
        return []
    name = found.item.job.fedora.name
    return [("bytes-remain", f"{name} cannot change mementos, so their bytes remain there")]


@step("relink")
def refuse_if_unsafe(job: Job, tasks: Sequence[Task]) -> None:
    """Raise if a label cannot be made again, or a state needs a flag that was not given."""
    for task in tasks:
        for goal in task.outstanding():
            require_usable_label(goal.label or "")
        if task.host:
            for state in task.binary.states:
                require_consent(job, state)


def require_usable_label(label: str) -> None:
    """Raise unless an HTTP header can carry this label unchanged."""
    if not re.fullmatch(r"[!-\xff]([\t -\xff]*[!-\xff])?", label):
        raise FilestoreError(
            f"The label {label!r} could not be made again over HTTP, so Fedora is untouched.",
            "bad-label",
        )


def require_consent(job: Job, state: State) -> None:
    """Raise if relinking a state needs --relink-unproved or --rehost, and lacks it."""
    url, host = state.external_url, job.settings.host
    if not url and not state.digests and not job.relink_unproved:
        raise FilestoreError(
            f"{state.path} was copied, but Fedora has no digest to prove it by."
            " To relink it all the same, pass --relink-unproved.",
            "unproved",
        )
    if url and not url.startswith(f"{host}/") and not job.rehost:
        raise FilestoreError(
            f"{state.path} points to {url}, and REPOSITORY_FILESTORE_HOST is {host}."
            " If the host has changed, pass --rehost.",
            "other-host",
        )
