"""Relink: plan what Fedora must hold, journal that, make the calls, and confirm them."""

import re
from collections.abc import Sequence
from urllib.parse import quote

from filestore.errors import DamageError, FilestoreError
from filestore.fedora.states import State
from filestore.linking import relink as in_fedora
from filestore.linking.confirm import confirm
from filestore.linking.journal import close_journal
from filestore.linking.plans import Task
from migrate.job import Job, LiveObject
from migrate.outcomes import Report, step
from migrate.steps.survey import Found


def plan(item: LiveObject, found: Found, host: str | None) -> tuple[list[Task], Report]:
    """What it takes to point Fedora at `host`; or with None, to give it back the bytes."""
    notes, ours = [], f"{item.job.settings.host}/{quote(item.stored.address)}/versions/"
    for binary in found.binaries:
        for state in binary.foreign:
            points = f"{state.path} points to {state.external_url}"
            if (state.external_url or "").startswith(ours):
                raise DamageError(
                    f"{points}, which the store lacks."
                    " Is this the right store? If so, restore the object from a replica.",
                    "missing-from-store",
                )
            notes.append(("external", f"{points}, so its binary was left alone"))
        remains = any(each.is_permanent and not each.external_url for each in binary.snapshots)
        if remains and host and not binary.foreign:
            message = f"{item.job.fedora.name} cannot delete mementos, so their bytes remain there"
            notes.append(("bytes-remain", message))
    tasks = in_fedora.tasks_for(item.stored, found.binaries, found.journal, host)
    return tasks, Report(notes=notes)


@step("relink")
def refuse_if_unsafe(item: LiveObject, tasks: Sequence[Task]) -> None:
    for task in tasks:
        for label in (goal.label or "" for goal in task.outstanding()):
            if not re.fullmatch(r"[!-\xff]([ -\xff]*[!-\xff])?", label):
                raise FilestoreError(
                    f"The label {label!r} could not be made again over HTTP,"
                    " so Fedora is untouched.",
                    "bad-label",
                )
        if task.host:
            for state in task.binary.states:
                _require_consent(item.job, state)
            for link in {(link.version, link.file.path): link for link in task.links()}.values():
                item.job.host.require_file(item.stored, link)


def _require_consent(job: Job, state: State) -> None:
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


@step("relink")
def relink(item: LiveObject, found: Found, tasks: Sequence[Task], result: str) -> Report:
    job, _, owner, stored = item
    in_fedora.begin(job.root, stored, owner.path, tasks)
    for task in tasks:
        in_fedora.relink(job.fedora, task)
        with step("confirm"):
            confirm(job.fedora, task)
    if found.binaries:
        close_journal(job.root, stored)
    return Report(result if tasks or (found.binaries and found.journal) else None)
