"""Repair of one object from its other versions and its replicas.

Only bytes that match a digest in a true record are ever written, and only over bytes that do not.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.digests import sha256_of
from filestore.errors import storage_error
from filestore.fixity import findings
from filestore.fixity.check import belongs, check
from filestore.fixity.findings import Finding, Known, Report
from filestore.replicas.contract import READ_FAILURES, Copy, Place, Supply
from filestore.replicas.purge import tombstone_of, was_reinstated
from filestore.replicas.transfer import copy_notes
from filestore.store import sidecars
from filestore.store.objects import TOMBSTONE


def repair(place: Place, others: Sequence[Place], known: Known, before: Report) -> Report:
    """Mend what `before` found, as far as good copies exist, and check the object again."""
    copy, donors = place.copy(known.address), [other.copy(known.address) for other in others]
    supply = Supply([copy, *donors])
    actions: list[str] = []
    failures = []
    try:
        try:
            _mend_object(copy, supply, known, before, actions)
        finally:
            if actions:
                codes = sorted({finding.code for finding in before.findings})
                copy.write_note(*sidecars.event("repair", findings=codes, actions=actions))
    except READ_FAILURES as error:
        failures.append(
            str(storage_error(error, "repair") if isinstance(error, OSError) else error)
        )
    after = check(place.copy(known.address), known)
    after.repaired = _no_longer_found(before, after) if actions or not after.findings else []
    why = failures[0] if failures else f"it was left as it is: {supply.why_none()}"
    after.findings = [
        replace(each, message=f"{each.message}; {why}") if each.code != findings.ARCHIVED else each
        for each in after.findings
    ]
    failures += [failure for each in (copy, *donors) for failure in each.failures]
    after.mishaps = list(dict.fromkeys(failures))
    return after


def _no_longer_found(before: Report, after: Report) -> list[Finding]:
    """A file that could not be read again is not known to have been mended."""
    remaining = {(each.version, each.path) for each in after.findings}
    unseen = {
        each.version
        for each in after.findings
        if each.code == findings.UNREADABLE and not each.path
    }
    return [
        each
        for each in before.findings
        if (each.version, each.path) not in remaining and unseen.isdisjoint({None, each.version})
    ]


def _reachable(supply: Supply) -> list[Copy]:
    donors = []
    for donor in supply.copies[1:]:
        with supply.trying(donor.place):
            donor.numbers()
            donors.append(donor)
    return donors


def _mend_object(
    copy: Copy, supply: Supply, known: Known, before: Report, actions: list[str]
) -> None:
    present, donors = copy.numbers(), _reachable(supply)
    supply.copies = [copy, *donors]
    for purged in (donor for donor in donors if not present and donor.is_purged()):
        if not any(was_reinstated(donor, purged) for donor in donors):
            copy.write_note(TOMBSTONE, tombstone_of(purged))
            return
    newest = max([before.newest, *(number for donor in donors for number in donor.numbers())])
    bags = _true_bags(copy, supply, known, max(present, default=0), newest)
    for number in sorted(bags.keys() & present):
        contents = bags[number].contents()
        damage = copy.inspect(number, contents)
        if damage.extra or damage.bad_paths(contents):
            done = copy.mend(bags[number], damage, supply)
            actions += [f"version {number}, {path}: {what}" for path, what in done.items()]
    if absent := sorted(bags.keys() - present):
        refused = copy.install([bags[number] for number in absent], supply).refused
        actions += [f"version {number}: brought back" for number in absent if number not in refused]
    if not present and copy.numbers():
        for donor in donors:
            copy_notes(donor, copy)
    if copy.numbers():
        _mend_top(copy, before, bags, actions)


def _mend_top(copy: Copy, before: Report, bags: dict[int, Bag], actions: list[str]) -> None:
    paths = copy.set_strays_aside()
    actions += [f"{path}: set aside" for path in paths]
    newest = max(copy.numbers())
    if newest < before.newest or newest not in bags:
        return
    contents = bags[newest].contents()
    is_whole = not copy.inspect(newest, contents).bad_paths(contents)
    at_the_top = [
        each for each in before.findings if each.version is None and each.path not in paths
    ]
    if actions or (at_the_top and is_whole):
        copy.finish_top()
        if any(each.code != findings.MISSING_OBJECT for each in at_the_top):
            actions.append(f"top-level bag: linked to version {newest}")


def _true_bags(copy: Copy, supply: Supply, known: Known, own: int, newest: int) -> dict[int, Bag]:
    """What each version should be. The chain decides, starting from the newest that we hold."""
    bags: dict[int, Bag] = {}
    for number in [*range(own, 0, -1), *range(own + 1, min(newest, own + 100_000) + 1)]:
        candidates = _candidates(supply, copy.address, number)
        ours = next((bag for bag in candidates if _is_held(copy, bag)), None)
        if number + 1 in bags:
            candidates = [
                bag for bag in candidates if bag.seal == bags[number + 1].version.previous
            ]
        elif number > own and number - 1 in bags:
            candidates = [
                bag for bag in candidates if bag.version.previous == bags[number - 1].seal
            ]
        if number + 1 not in bags and len(candidates) > 1:
            seen = [bag for bag in candidates if (number, bag.seal) == (known.newest, known.seal)]
            # A version made at another time is a rival history, not damage, and it stays.
            is_edit = not ours or any(bag.version.created == ours.version.created for bag in seen)
            candidates = seen if seen and is_edit else [ours] if ours else []
        if candidates:
            bags[number] = candidates[0]
            supply.learn(candidates[0])
    return bags


def _is_held(copy: Copy, bag: Bag) -> bool:
    with suppress(*READ_FAILURES):
        return copy.read(bag.version.number, tags.TAG_MANIFEST) == bag.tag_manifest
    return False


def _candidates(supply: Supply, address: str, number: int) -> list[Bag]:
    """Each distinct tag manifest of this version for which every tag file can be found."""
    tag_manifests = set()
    for copy in supply.copies:
        with supply.trying(copy.place):
            tag_manifests.add(copy.read(number, tags.TAG_MANIFEST))
        for spare in copy.spares(tags.TAG_MANIFEST):
            with spare, suppress(OSError):
                tag_manifests.add(spare.read())
    bags = []
    for tag_manifest in sorted(tag_manifests):
        with suppress(KeyError, *READ_FAILURES):
            listed = tags.parse_manifest(tag_manifest)
            bag = tags.unseal(
                tag_manifest, supply.small_file(number, tags.RECORD, listed[tags.RECORD])
            )
            agrees = listed[tags.MANIFEST] == sha256_of(tags.payload_manifest(bag.version))
            if belongs(bag, address, number) and agrees:
                for path, digest in listed.items():
                    if path in (tags.DECLARATION, tags.INFO, tags.WITHDRAWN):
                        supply.small_file(number, path, digest)
                bags.append(bag)
    return bags
