"""Storing the files of a directory as one version."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

from filestore import times
from filestore.bag.record import File, Version
from filestore.errors import FilestoreError, InputError
from filestore.fs.digests import measure
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import Staging, staging_in
from filestore.worktree.scan import Scan, scan


@dataclass
class Intake:
    """What was, or would be, stored. `files` and the lists are by path in the directory."""

    scanned: Scan
    files: dict[str, File] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)
    modified: list[str] = field(default_factory=list)
    version: Version | None = None


def read_files(
    staging: Staging | None, directory: str, prefix: str, paths: Iterable[str], scanned: Scan
) -> dict[str, File]:
    """Receive these files, or only hash them if there is no staging. Failures go to `scanned`."""
    files = {}
    for path in paths:
        try:
            descriptor = os.open(f"{directory}/{path}", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except OSError as error:
            scanned.problems[path] = f"cannot be read ({error.strerror})"
            continue
        with open(descriptor, "rb", buffering=0) as stream:
            before = os.fstat(descriptor)
            try:
                content = staging.receive(stream) if staging else measure(stream)
            except FilestoreError as error:
                if error.code != "stream-broke":
                    raise
                scanned.problems[path] = f"cannot be read ({error.__cause__})"
                continue
            after = os.fstat(descriptor)
        if (content.size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            scanned.problems[path] = "changed while it was read"
            continue
        scanned.files[path] = before
        modified = times.from_nanoseconds(before.st_mtime_ns)
        files[path] = File(prefix + path, "", None, "", content.size, content.sha256, modified)
    return files


def import_directory(
    root: Root,
    object_id: str,
    directory: str,
    prefix: str,
    edit: Edit,
    *,
    ignore: Sequence[str] = (),
    ignore_errors: bool = False,
    dry_run: bool = False,
) -> Intake:
    """Add a directory's files to an object, below `prefix`. Files that it lacks are not removed."""
    stored = locate(root, object_id)
    refuse_overlap(root, directory)
    intake = Intake(scan(directory, ignore))
    if not ignore_errors:
        intake.scanned.refuse_problems(directory)
    head = stored.head()
    with nullcontext() if dry_run else staging_in(root) as staging:
        intake.files = read_files(
            staging, directory, prefix, sorted(intake.scanned.files), intake.scanned
        )
        if not ignore_errors:
            intake.scanned.refuse_problems(directory)
        tree = head.version.tree if head else {}
        for path, file in intake.files.items():
            old = tree.get(prefix + path)
            if not old or old.sha256 != file.sha256:
                (intake.modified if old else intake.added).append(path)
        if staging:
            edit.put = list(intake.files.values())
            intake.version = commit(staging, stored, object_id, [edit])
    return intake


def refuse_overlap(root: Root, directory: str) -> None:
    """Raise InputError if `directory` is the store, lies inside it, or contains it."""
    if root.overlaps(directory):
        raise InputError(
            f"{directory} overlaps the store at {root.path}. Use a directory outside it."
        )
