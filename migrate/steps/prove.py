"""Prove: read files back from the disk, and compare them with the source's digests."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import BinaryIO

from filestore.digests import check_promise, measure_on_disk
from filestore.errors import DamageError
from filestore.linking.links import Link
from filestore.linking.plans import Task
from filestore.replicas.contract import Supply
from filestore.replicas.directory import DirectoryCopy
from filestore.store import notes
from filestore.store.objects import REPAIR_HINT, StoredObject
from filestore.store.root import Root
from migrate.job import LiveObject
from migrate.outcomes import step


def links_since(stored: StoredObject, number: int) -> Iterable[Link]:
    """Each content that the versions after `number` brought, at its first place."""
    seen = {file.sha256 for file in stored.bag(number).version.files} if number else set()
    for later in range(number + 1, stored.newest_number() + 1):
        for file in stored.bag(later).version.files:
            if file.sha256 not in seen:
                seen.add(file.sha256)
                yield Link(later, file)


def read_back(stored: StoredObject, link: Link, promised: Mapping[str, str]) -> dict[str, str]:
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


@step("prove")
def prove_or_mend(item: LiveObject, newest: int, tasks: Sequence[Task]) -> None:
    """What came after version `newest`, and what Fedora is about to let go of."""
    job, _, _, stored = item
    links = [*links_since(stored, newest), *(link for task in tasks for link in task.links())]
    try:
        _read_each(stored, links)
    except DamageError:
        openers = {
            binary.links[state.label].file.sha256: partial(job.fedora.download, state)
            for binary in (task.binary for task in tasks)
            for state in binary.states
            if not state.external_url and state.label in binary.links
        }
        _mend_from_source(job.root, stored, openers)
        _read_each(stored, links)


@step("prove")
def prove(stored: StoredObject, links: Iterable[Link]) -> None:
    _read_each(stored, links)


def _read_each(stored: StoredObject, links: Iterable[Link]) -> None:
    """Each file was matched with its source's digests on the way in, and they are in its record."""
    proved = set()
    for link in links:
        # By inode, since equal content is not always the same file.
        try:
            key: object = os.stat(link.on_disk(stored)).st_ino
        except FileNotFoundError:
            key = None
        if key is None or key not in proved:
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
        own.write_note(*notes.event("repair", actions=actions))
