"""Prove: read files back from the disk, and compare them with the source's digests."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from filestore.errors import DamageError
from filestore.fs.digests import check_promise, measure_on_disk
from filestore.reconcile.links import FileRef
from filestore.reconcile.relinking.plans import Task
from filestore.reconcile.relinking.survey import Binary
from filestore.replicas.contract import RepairSources
from filestore.replicas.directory import DirectoryCopy
from filestore.store import sidecars
from filestore.store.objects import REPAIR_HINT, StoredObject
from filestore.store.root import Root
from migrate.job import LiveObject
from migrate.results.outcomes import step


def files_added_since(stored: StoredObject, number: int) -> Iterable[FileRef]:
    """Yield each content that the versions after `number` brought, at its first place."""
    seen = {file.sha256 for file in stored.bag(number).version.files} if number else set()
    for later in range(number + 1, stored.newest_number() + 1):
        for file in stored.bag(later).version.files:
            if file.sha256 not in seen:
                seen.add(file.sha256)
                yield FileRef(later, file)


def read_back(
    stored: StoredObject, file_ref: FileRef, promised: Mapping[str, str]
) -> dict[str, str]:
    """Return the digests of a file on the disk, read past the page cache.

    Raises DamageError unless they are as recorded and as `promised`.
    """
    expected = {**file_ref.file.digests, "sha256": file_ref.file.sha256, **promised}
    try:
        content = measure_on_disk(file_ref.on_disk(stored), expected)
        check_promise(content, file_ref.file.size, expected)
    except (DamageError, FileNotFoundError) as error:
        raise DamageError(
            f"{file_ref.file.path} in version {file_ref.version} does not read back from the"
            f" store's disk as it should. Check that disk. {REPAIR_HINT}",
            "store-damaged",
        ) from error
    return content.digests


class Proof:
    """The files of one object that this run has read back."""

    def __init__(self, item: LiveObject) -> None:
        self._item, self._proved = item, set[tuple[int, str]]()

    def lacking(self, newest: int, tasks: Sequence[Task]) -> list[FileRef]:
        """Return the files still to prove: those after version `newest`, and those to relink."""
        file_refs = list(files_added_since(self._item.stored, newest))
        for task in tasks:
            # What a live writer has linked since the first reading never was in Fedora's hands.
            file_refs += _held_by_fedora(task.binary).values() if self._proved else task.links()
        return [
            file_ref
            for file_ref in file_refs
            if (file_ref.version, file_ref.file.path) not in self._proved
        ]

    @step("prove")
    def add(self, links: Sequence[FileRef], tasks: Sequence[Task]) -> None:
        """Read files back, and repair from Fedora any that are damaged. Raise if one stays so."""
        job, _, _, stored = self._item
        links = [
            *links,
            *(file_ref for task in tasks for file_ref in _held_by_fedora(task.binary).values()),
        ]
        links = [
            file_ref
            for file_ref in links
            if (file_ref.version, file_ref.file.path) not in self._proved
        ]
        try:
            _read_each(job.root, stored, links)
        except DamageError:
            openers = {}
            for task in tasks:
                by_label = _held_by_fedora(task.binary)
                for state in task.binary.states:
                    if state.label in by_label:
                        sha256 = by_label[state.label].file.sha256
                        openers[sha256] = partial(job.fedora.download, state)
            _repair_from_fedora(job.root, stored, openers)
            _read_each(job.root, stored, links)
        self._proved.update((file_ref.version, file_ref.file.path) for file_ref in links)


def _held_by_fedora(binary: Binary) -> dict[str | None, FileRef]:
    """Return the files whose bytes Fedora has too, and is going to let go of."""
    states = (state for state in binary.states if not (state.external_url or state.is_permanent))
    labels = {state.label for state in states} - binary.lost.keys()
    return {label: file_ref for label, file_ref in binary.links.items() if label in labels}


@step("prove")
def prove(root: Root, stored: StoredObject, links: Iterable[FileRef]) -> None:
    """Raise unless each of these files reads back from the disk as recorded."""
    _read_each(root, stored, links)


def _read_each(root: Root, stored: StoredObject, file_refs: Iterable[FileRef]) -> None:
    """Read each file back, once however many hard links it has.

    Each file was matched with its source's digests on the way in, and they are in its record.
    """
    proved = set()
    for file_ref in file_refs:
        # Equal content is not always the same file, and only a true inode number tells.
        key: object = file_ref.on_disk(stored)
        with suppress(FileNotFoundError):  # reading it back says so
            if root.keeps_inodes:
                key = os.stat(file_ref.on_disk(stored)).st_ino, file_ref.file.sha256
        if key not in proved:
            read_back(stored, file_ref, {})
            proved.add(key)


class _Source(RepairSources):
    def __init__(self, openers: Mapping[str, Callable[[], BinaryIO]]) -> None:
        super().__init__(())
        self._openers = openers

    def _candidates(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        if sha256 in self._openers:
            yield "Fedora", self._openers[sha256]()


def _repair_from_fedora(
    root: Root, stored: StoredObject, openers: Mapping[str, Callable[[], BinaryIO]]
) -> None:
    """Repair a copy that has rotted while Fedora still has the bytes. `openers` go by sha256."""
    store_copy, actions = DirectoryCopy(root, stored), []
    for number in stored.numbers():
        bag = stored.bag(number)
        damage = store_copy.inspect(number, bag.contents())
        if damage.bad_paths(bag.contents()):
            done = store_copy.replace_damaged(bag, damage, _Source(openers))
            actions += [f"version {number}, {path}: {what}" for path, what in done.items()]
    if actions:
        store_copy.finish_top()
        store_copy.write_note(*sidecars.event("repair", actions=actions))
