"""Accepting a loss: recording it, and letting the object go on without using a number twice."""

import shlex
from collections.abc import Collection, Sequence
from dataclasses import replace

from filestore.bag.record import File, Version
from filestore.errors import ConflictError
from filestore.reconcile.links import LinkParts, parse_link
from filestore.reconcile.losses import record_loss
from filestore.store import holds
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.holds import Hold
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.store.staging import staging_in
from migrate.recover.diagnosis import Diagnosis

# A link may have been typed, and name any number.
_MOST_LOST = 10_000
_SOURCE = {"system": holds.RECOVERY}


def loss_error(hold: Hold) -> ConflictError:
    """Return the error that names what no copy has, and the command that goes on without it."""
    command = shlex.join(["filestore-migrate", "recover", "--accept-loss", hold.id])
    return ConflictError(
        f"{hold.reason} No copy has what is lost. Look for it in other backups, or go on without"
        f" it: `{command}`.",
        hold.code,
    )


def accept_lost_files(diagnosis: Diagnosis, highest: int, author: str | None) -> str:
    """Accept that no copy has the files that Fedora links to. Returns what was lost, in words."""
    linked = diagnosis.linked
    links = [setback.link for setback in diagnosis.comparison.setbacks if setback.link]
    current = {
        path
        for path, binary in diagnosis.observation.binaries.items()
        if parse_link(linked.stored, binary.current.external_url) in links
    }
    # An older file must not pass for the one that is lost: its rights may have been others.
    superseded = [
        file for path, file in linked.files_by_binary(linked.head()).items() if path in current
    ]
    highest = max([highest, *(link.version for link in links)])
    return accept_lost_versions(
        linked.root, linked.stored, linked.id, highest, author, links, superseded
    )


def accept_lost_versions(
    root: Root,
    stored: StoredObject,
    object_id: str,
    highest: int,
    author: str | None,
    links: Sequence[LinkParts] = (),
    superseded: Collection[File] = (),
) -> str:
    """Fill each lost number up to `highest` with an empty version, and go on after it.

    No URL that was given out for one of them can then come to mean other bytes.
    """
    before = _last_real_version(stored)
    first = (before.number if before else 0) + 1
    newest = stored.newest_number()
    if highest - newest > _MOST_LOST:
        raise ConflictError(
            f"A link names version {highest} of {object_id}, which it cannot have had."
            " Upload the file again straight to Fedora, then recover again.",
            "missing-from-store",
        )
    lost = Edit(clear="", author=author, message="Lost", source={**_SOURCE, "lost": True})
    lost = replace(lost, withdraw=bool(before and before.withdrawn), even_if_unchanged=True)
    edits = [replace(lost) for _ in range(newest, highest)]
    files = [file for file in before.files if file not in superseded] if before else []
    if before and (edits or newest > before.number or superseded):
        source = before.source if before.withdrawn else _SOURCE
        going_on = Edit(files, clear="", withdraw=before.withdrawn, author=author, source=source)
        edits.append(replace(going_on, message="Goes on after a loss", even_if_unchanged=True))
    if edits:
        with staging_in(root) as staging:
            commit(staging, stored, object_id, edits, newest)
    what = [f"version {link.version}, {link.path}" for link in sorted(set(links))]
    if not what:
        what = [f"versions {first} to {highest}"]
    elif {*range(first, highest + 1)} - {link.version for link in links}:
        what.append(f"and whatever else versions {first} to {highest} held")
    detail = "; ".join(what)
    record_loss(root, stored, links, detail, author)
    return detail


def _last_real_version(stored: StoredObject) -> Version | None:
    """Return the newest version, past any empty ones that an interrupted recovery has added."""
    for number in range(stored.newest_number(), 0, -1):
        version = stored.bag(number).version
        if not version.source.get("lost"):
            return version
    return None
