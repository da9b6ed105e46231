"""Prove: read files back from the disk, and compare them with the source's digests."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import BinaryIO

from filestore.digests import check_promise, measure_on_disk
from filestore.errors import DamageError
from filestore.reconcile.links import FileRef
from filestore.reconcile.relinking.plans import Task
from filestore.reconcile.relinking.survey import Binary
from filestore.replicas.contract import Supply
from filestore.replicas.directory import DirectoryCopy
from filestore.store import sidecars
from filestore.store.objects import REPAIR_HINT, StoredObject
from filestore.store.root import Root
from migrate.job import LiveObject
from migrate.outcomes import step


def links_since(stored: StoredObject, number: int) -> Iterable[FileRef]:
    """Each content that the versions after `number` brought, at its first place."""
    seen = {file.sha256 for file in stored.bag(number).version.files} if number else set()
    for later in range(number + 1, stored.newest_number() + 1):
        for file in stored.bag(later).version.files:
            if file.sha256 not in seen:
                seen.add(file.sha256)
                yield FileRef(later, file)


def read_back(stored: StoredObject, link: FileRef, promised: Mapping[str, str]) -> dict[str, str]:
    """The digests of the bytes on the disk, past the page cache. Raises unless as promised."""
    expected = {**link.file.digests, "sha256": link.file.sha256, **promised}
    try:
        content = measure_on_disk(link.on_disk(stored), expected)
        check_promise(content, link.file.size, expected)
    except (DamageError, FileNotFoundError) as error:
        raise DamageError(
            f"{link.file.path} in version {link.version} does not read back from the store's disk"
            f" as it should. Check that disk. {REPAIR_HINT}",
            "store-damaged",
        ) from error
    return content.digests


class Proof:
    """The files of one object that this run has read back."""

    def __init__(self, item: LiveObject) -> None:
        self._item, self._proved = item, set[tuple[int, str]]()

    def lacking(self, newest: int, tasks: Sequence[Task]) -> list[FileRef]:
        """Of what came after version `newest`, and of what Fedora is about to be given."""
        links = list(links_since(self._item.stored, newest))
        for task in tasks:
            # What a live writer has linked since the first reading never was in Fedora's hands.
            links += _held_by_fedora(task.binary).values() if self._proved else task.links()
        return [link for link in links if (link.version, link.file.path) not in self._proved]

    @step("prove")
    def add(self, links: Sequence[FileRef], tasks: Sequence[Task]) -> None:
        job, _, _, stored = self._item
        links = [
            *links,
            *(link for task in tasks for link in _held_by_fedora(task.binary).values()),
        ]
        links = [link for link in links if (link.version, link.file.path) not in self._proved]
        try:
            _read_each(job.root, stored, links)
        except DamageError:
            openers = {
                held[state.label].file.sha256: partial(job.fedora.download, state)
                for binary, held in ((each.binary, _held_by_fedora(each.binary)) for each in tasks)
                for state in binary.states
                if state.label in held
            }
            _mend_from_source(job.root, stored, openers)
            _read_each(job.root, stored, links)
        self._proved.update((link.version, link.file.path) for link in links)


def _held_by_fedora(binary: Binary) -> dict[str | None, FileRef]:
    """The files whose bytes Fedora has too, and is going to let go of."""
    states = (each for each in binary.states if not (each.external_url or each.is_permanent))
    labels = {state.label for state in states} - binary.lost.keys()
    return {label: link for label, link in binary.links.items() if label in labels}


@step("prove")
def prove(root: Root, stored: StoredObject, links: Iterable[FileRef]) -> None:
    _read_each(root, stored, links)


def _read_each(root: Root, stored: StoredObject, links: Iterable[FileRef]) -> None:
    """Each file was matched with its source's digests on the way in, and they are in its record."""
    proved = set()
    for link in links:
        # Equal content is not always the same file, and only a true inode number tells.
        key: object = link.on_disk(stored)
        with suppress(FileNotFoundError):  # reading it back says so
            key = (
                (os.stat(link.on_disk(stored)).st_ino, link.file.sha256)
                if root.keeps_inodes
                else key
            )
        if key not in proved:
            read_back(stored, link, {})
            proved.add(key)


class _Source(Supply):
    def __init__(self, openers: Mapping[str, Callable[[], BinaryIO]]) -> None:
        super().__init__(())
        self._openers = openers

    def _candidates(self, number: int, path: str, sha256: str) -> Iterator[tuple[str, BinaryIO]]:
        if sha256 in self._openers:
            yield "Fedora", self._openers[sha256]()


def _mend_from_source(
    root: Root, stored: StoredObject, openers: Mapping[str, Callable[[], BinaryIO]]
) -> None:
    """Repair a copy that has rotted while Fedora still has the bytes. `openers` go by sha256."""
    own, actions = DirectoryCopy(root, stored), []
    for number in stored.numbers():
        bag = stored.bag(number)
        damage = own.inspect(number, bag.contents())
        if damage.bad_paths(bag.contents()):
            done = own.mend(bag, damage, _Source(openers))
            actions += [f"version {number}, {path}: {what}" for path, what in done.items()]
    if actions:
        own.finish_top()
        own.write_note(*sidecars.event("repair", actions=actions))
