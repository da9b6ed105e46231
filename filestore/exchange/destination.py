"""Writing an export, whole or not at all."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from filestore.digests import Content, Hasher, chunks_of
from filestore.errors import DamageError, InputError, storage_errors
from filestore.store import disk
from filestore.store.objects import REPAIR_HINT, open_recorded
from filestore.store.root import Root
from filestore.worktree.intake import refuse_overlap


@contextmanager
def new_directory(root: Root, destination: str) -> Iterator[str]:
    """A directory to fill, which becomes `destination`, durably, if the block succeeds."""
    destination = os.path.abspath(destination)
    refuse_overlap(root, destination)
    staged = f"{destination}.partial-{os.urandom(4).hex()}"
    with storage_errors(f"write {destination}"):
        if os.path.lexists(destination) and (
            not os.path.isdir(destination) or os.listdir(destination)
        ):
            raise InputError(f"{destination} is not empty. Export into a new directory.")
        os.makedirs(staged)
        try:
            with disk.watching(staged) as watch:
                yield staged
                disk.sync([staged, *(entry.path for _, entry in disk.walk(staged))], watch)
            disk.rename(staged, destination)
            disk.sync([os.path.dirname(destination)])
        finally:
            shutil.rmtree(staged, ignore_errors=True)


def copy_checked(source: str, target: str, sha256: str, algorithms: Sequence[str] = ()) -> Content:
    """Copy a file out of the store. Never a link, through which the store could be changed."""
    os.makedirs(os.path.dirname(target), exist_ok=True)
    hasher = Hasher(algorithms)
    with open_recorded(source, source) as stream, open(target, "xb") as file:
        for chunk in chunks_of(stream):
            hasher.update(chunk)
            file.write(chunk)
    if hasher.content().sha256 != sha256:
        raise DamageError(f"{source} is damaged, so nothing was exported. {REPAIR_HINT}")
    return hasher.content()
