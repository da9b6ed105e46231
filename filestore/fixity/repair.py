"""Repair of one object from its other versions and its replicas.

Only bytes that match a digest in a true record are ever written, and only over bytes that do not.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from filestore.bag import tags
from filestore.bag.tags import Bag
from filestore.errors import storage_error
from filestore.fixity.check import check
from filestore.fs.digests import sha256_of
from filestore.index import findings
from filestore.index.findings import Finding, Known, Report
from filestore.replicas.contract import READ_FAILURES, Copy, Place, RepairSources
from filestore.replicas.purge import tombstone_of, was_reinstated
from filestore.replicas.survey import belongs
from filestore.replicas.transfer import copy_notes
from filestore.store import sidecars
from filestore.store.objects import TOMBSTONE


def repair(place: Place, others: Sequence[Place], known: Known, before: Report) -> Report:
    """Repair what `before` found, as far as good copies exist, and return a new check."""
    copy, donors = place.copy(known.address), [other.copy(known.address) for other in others]
    repair_sources = RepairSources([copy, *donors])
    actions: list[str] = []
    failures = []
    try:
        try:
            _repair_object(copy, donors, repair_sources, known, before, actions)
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
    why = failures[0] if failures else f"it was left as it is: {repair_sources.explain_failure()}"
    after.findings = [
        replace(reported, message=f"{reported.message}; {why}")
        if reported.code != findings.ARCHIVED
        else reported
        for reported in after.findings
    ]
    failures += [failure for holder in (copy, *donors) for failure in holder.failures]
    after.mishaps = list(dict.fromkeys(failures))
    return after


def _no_longer_found(before: Report, after: Report) -> list[Finding]:
    """Return the findings that the repair removed.

    A file that could not be read again is not known to have been repaired.
    """
    remaining = {(finding.version, finding.path) for finding in after.findings}
    unseen = {
        finding.version
        for finding in after.findings
        if finding.code == findings.UNREADABLE and not finding.path
    }
    return [
        finding
        for finding in before.findings
        if (finding.version, finding.path) not in remaining
        and unseen.isdisjoint({None, finding.version})
    ]


def _reachable(others: Sequence[Copy], repair_sources: RepairSources) -> list[Copy]:
    """Return the copies that can be listed. `repair_sources` notes why the others cannot."""
    donors = []
    for donor in others:
        with repair_sources.trying(donor.place):
            donor.numbers()
            donors.append(donor)
    return donors


def _repair_object(
    copy: Copy,
    others: Sequence[Copy],
    repair_sources: RepairSources,
    known: Known,
    before: Report,
    actions: list[str],
) -> None:
    """Replace damaged files and bring back lost versions. Each step is added to `actions`."""
    present = copy.numbers()
    donors = _reachable(others, repair_sources)
    repair_sources.copies = [copy, *donors]
    for purged in (donor for donor in donors if not present and donor.is_purged()):
        if not any(was_reinstated(donor, purged) for donor in donors):
            copy.write_note(TOMBSTONE, tombstone_of(purged))
            return
    newest = max([before.newest, *(number for donor in donors for number in donor.numbers())])
    bags = _true_bags(copy, repair_sources, known, max(present, default=0), newest)
    for number in sorted(bags.keys() & present):
        contents = bags[number].contents()
        damage = copy.inspect(number, contents)
        if damage.extra or damage.bad_paths(contents):
            done = copy.replace_damaged(bags[number], damage, repair_sources)
            actions += [f"version {number}, {path}: {what}" for path, what in done.items()]
    if absent := sorted(bags.keys() - present):
        refused = copy.install([bags[number] for number in absent], repair_sources).refused
        actions += [f"version {number}: brought back" for number in absent if number not in refused]
    if not present and copy.numbers():
        for donor in donors:
            copy_notes(donor, copy)
    if copy.numbers():
        _repair_top_level(copy, before, bags, actions)


def _repair_top_level(copy: Copy, before: Report, bags: dict[int, Bag], actions: list[str]) -> None:
    """Quarantine stray files, and rebuild the top-level bag if that is needed and safe."""
    paths = copy.set_strays_aside()
    actions += [f"{path}: set aside" for path in paths]
    newest = max(copy.numbers())
    if newest < before.newest or newest not in bags:
        return
    contents = bags[newest].contents()
    is_whole = not copy.inspect(newest, contents).bad_paths(contents)
    at_the_top = [
        finding
        for finding in before.findings
        if finding.version is None and finding.path not in paths
    ]
    if actions or (at_the_top and is_whole):
        copy.finish_top()
        if any(finding.code != findings.MISSING_OBJECT for finding in at_the_top):
            actions.append(f"top-level bag: linked to version {newest}")


def _true_bags(
    copy: Copy, repair_sources: RepairSources, known: Known, newest_present: int, newest: int
) -> dict[int, Bag]:
    """Return what each version should be, by number.

    The chain decides, starting from the newest version that `copy` has.
    """
    bags: dict[int, Bag] = {}
    for number in [
        *range(newest_present, 0, -1),
        *range(newest_present + 1, min(newest, newest_present + 100_000) + 1),
    ]:
        candidates = _candidates(repair_sources, copy.address, number)
        local_bag = next((bag for bag in candidates if _has_bag(copy, bag)), None)
        if number + 1 in bags:
            candidates = [
                bag for bag in candidates if bag.seal == bags[number + 1].version.previous
            ]
        elif number > newest_present and number - 1 in bags:
            candidates = [
                bag for bag in candidates if bag.version.previous == bags[number - 1].seal
            ]
        if number + 1 not in bags and len(candidates) > 1:
            seen = [bag for bag in candidates if (number, bag.seal) == (known.newest, known.seal)]
            # A version made at another time is a rival history, not damage, and it stays.
            is_edit = not local_bag or any(
                bag.version.created == local_bag.version.created for bag in seen
            )
            if seen and is_edit:
                candidates = seen
            elif local_bag:
                candidates = [local_bag]
            else:
                candidates = []
        if candidates:
            bags[number] = candidates[0]
            repair_sources.learn(candidates[0])
    return bags


def _has_bag(copy: Copy, bag: Bag) -> bool:
    """Whether `copy` has this bag's very tag manifest."""
    with suppress(*READ_FAILURES):
        return copy.read(bag.version.number, tags.TAG_MANIFEST) == bag.tag_manifest
    return False


def _candidates(repair_sources: RepairSources, address: str, number: int) -> list[Bag]:
    """Return a bag for each distinct tag manifest of this version whose tag files are found."""
    tag_manifests = set()
    for copy in repair_sources.copies:
        with repair_sources.trying(copy.place):
            tag_manifests.add(copy.read(number, tags.TAG_MANIFEST))
        for spare in copy.spares(tags.TAG_MANIFEST):
            with spare, suppress(OSError):
                tag_manifests.add(spare.read())
    bags = []
    for tag_manifest in sorted(tag_manifests):
        with suppress(KeyError, *READ_FAILURES):
            listed = tags.parse_manifest(tag_manifest)
            bag = tags.unseal(
                tag_manifest, repair_sources.small_file(number, tags.RECORD, listed[tags.RECORD])
            )
            agrees = listed[tags.MANIFEST] == sha256_of(tags.payload_manifest(bag.version))
            if belongs(bag, address, number) and agrees:
                for path, digest in listed.items():
                    if path in (tags.DECLARATION, tags.INFO, tags.WITHDRAWN):
                        repair_sources.small_file(number, path, digest)
                bags.append(bag)
    return bags
