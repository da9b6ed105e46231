"""One version as a bag: as it is stored, or with members, further tags, or a profile to meet.

The bag is planned in full first, so that all that it would lack is named before a byte is written.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from filestore import times
from filestore.bag import tags
from filestore.bag.names import DiskPaths, check_path, disk_name
from filestore.bag.record import Version
from filestore.errors import GoneError, InputError
from filestore.exchange import conformance
from filestore.exchange.destination import Export, new_export, serialisation_of
from filestore.exchange.members import PlacedMember, walk_work
from filestore.exchange.profiles import IDENTIFIER, Choice, Profile
from filestore.exchange.validation import known_algorithm
from filestore.fs.digests import Hasher
from filestore.store.lookup import locate
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from filestore.text import byte_size, printable

_VERSIONS = ("1.0", "0.97", "0.96")
_ALWAYS_COMPUTED = ("payload-oxum", "filestore-version", IDENTIFIER.lower())
Tags = dict[str, list[tuple[str, str]]]


class _Copy(NamedTuple):
    source: str
    sha256: str
    size: int = 0
    modified: int | None = None


@dataclass
class Plan:
    """Everything that an exported bag will hold. Files go by their paths in the bag."""

    copies: dict[str, _Copy] = field(default_factory=dict)
    tags: Tags = field(default_factory=dict)
    manifests: Sequence[str] = ()
    tag_manifests: Sequence[str] = ()
    #: The version of each object that goes into it.
    versions: list[tuple[StoredObject, Version]] = field(default_factory=list)
    members_left_out: int = 0
    warnings: list[str] = field(default_factory=list)


def plan_bag(
    root: Root,
    stored: StoredObject,
    version: Version,
    destination: str,
    *,
    with_members: bool = False,
    profile: Profile | None = None,
    given_tags: Sequence[str] = (),
) -> Plan:
    """Work out every file and tag of a bag. Raises if it would not meet the profile."""
    plan = Plan(dict(_payload_of(stored, version)), members_left_out=len(version.members))
    plan.versions.append((stored, version))
    if not (profile or given_tags or (with_members and version.members)):
        plan.copies = dict(_files_of(stored, version)) | plan.copies
        return plan
    profile = profile or Profile()
    plan.copies.update(_records_of(stored, version))
    if with_members:
        _add_members(plan, root, version)
    _leave_out_unwanted_records(plan, profile)
    plan.manifests = _algorithms(profile.manifests)
    plan.tag_manifests = _algorithms(profile.tag_manifests)
    plan.tags = _tags(plan, version, profile, _parse_tags(given_tags, profile))
    _refuse_unless_met(plan, profile, destination)
    return plan


def write_bag(root: Root, plan: Plan, destination: str) -> None:
    """Write a planned bag as a directory or an archive, whole or not at all."""
    with new_export(root, destination) as export:
        fill_bag(export, plan)


def fill_bag(export: Export, plan: Plan) -> None:
    """Add a planned bag's files to an export, checking each, and then its manifests."""
    algorithms = [*plan.manifests, *plan.tag_manifests]
    payload: dict[str, dict[str, str]] = {}
    others: dict[str, dict[str, str]] = {}

    def write(path: str, lines: Iterator[str]) -> dict[str, str]:
        data, hasher = "".join(f"{line}\n" for line in lines).encode(), Hasher(algorithms)
        hasher.update(data)
        export.write(path, data)
        return hasher.content().digests

    for path, pairs in plan.tags.items():
        others[path] = write(path, (printable(f"{name}: {value}") for name, value in pairs))
    export.add_folder("data")
    for path, copy in plan.copies.items():
        content = export.copy(copy.source, path, copy.sha256, algorithms, copy.modified)
        (payload if path.startswith("data/") else others)[path] = content.digests
    for name in plan.manifests:
        path = f"manifest-{name}.txt"
        others[path] = write(path, _manifest(payload, name))
    for name in plan.tag_manifests:
        write(f"tagmanifest-{name}.txt", _manifest(others, name))


def _manifest(digests: dict[str, dict[str, str]], algorithm: str) -> Iterator[str]:
    return (f"{digests[path][algorithm]}  {path}" for path in sorted(digests))


def _payload_of(stored: StoredObject, version: Version) -> Iterator[tuple[str, _Copy]]:
    for file in version.files:
        modified = times.to_nanoseconds(file.modified)
        yield file.path, _Copy(stored.path_of(version, file), file.sha256, file.size, modified)


def _files_of(stored: StoredObject, version: Version) -> Iterator[tuple[str, _Copy]]:
    """Yield every file of the stored bag, tag files too, by path."""
    for path, digest in stored.bag(version.number).contents().items():
        yield path, _Copy(f"{stored.bag_directory(version.number)}/{path}", digest)


def _records_of(stored: StoredObject, version: Version) -> Iterator[tuple[str, _Copy]]:
    """Return the tag files that are copied as they are, and not written anew."""
    kept = {tags.RECORD, *version.tag_files}
    return ((path, copy) for path, copy in _files_of(stored, version) if path in kept)


def _add_members(plan: Plan, root: Root, work: Version) -> None:
    """Add each member in a numbered folder: its payload below data/, its records outside."""
    versions_by_id: dict[str, Version] = {}

    def members_of(placed: PlacedMember) -> Sequence[str] | None:
        try:
            head = locate(root, placed.id).head() if placed.parents else None
        except GoneError:
            return None
        if placed.parents and not head:
            return None
        versions_by_id[placed.id] = head.version if head else work
        return versions_by_id[placed.id].members

    paths, folders = DiskPaths("data"), {work.id: list[str]()}
    for file in work.files:
        paths.keep(file.path.split("/")[1:], file.path)
    numbers: dict[str, dict[str, int]] = {}
    plan.members_left_out = 0
    for placed in walk_work(work.id, members_of)[1:]:
        version, parent = versions_by_id[placed.id], versions_by_id[placed.parents[-1]]
        if version.withdrawn:
            plan.members_left_out += 1
            plan.warnings.append(f"The member {placed.id} is withdrawn, and was left out")
            continue
        if parent.id not in numbers:
            numbers[parent.id] = {
                member: n for n, member in reversed([*enumerate(parent.members, 1)])
            }
        width = max(3, len(str(len(parent.members))))
        name = disk_name(f"{numbers[parent.id][placed.id]:0{width}}-{placed.id}")
        folder = folders[placed.id] = [*(folders[parent.id] or ["members"]), name]
        stored = locate(root, placed.id)
        for path, copy in _payload_of(stored, version):
            plan.copies[paths.assign([*folder, *path.split("/")[1:]])] = copy
        for path, copy in _records_of(stored, version):
            plan.copies["/".join([*folder, path])] = copy
        plan.versions.append((stored, version))


def _leave_out_unwanted_records(plan: Plan, profile: Profile) -> None:
    records = (path for path in plan.copies if not path.startswith("data/"))
    if unwanted := [path for path in records if not conformance.allows(profile.tag_files, path)]:
        more = f" and {len(unwanted) - 1:,} more" if len(unwanted) > 1 else ""
        plan.warnings.append(
            f"The profile does not allow {unwanted[0]}{more}, so the bag lacks the metadata,"
            " roles and order that are recorded there"
        )
        for path in unwanted:
            del plan.copies[path]


def _algorithms(choice: Choice) -> list[str]:
    """Return the required algorithms, and sha256 if allowed; failing both, any allowed one."""
    allowed = list(filter(None, map(known_algorithm, choice.allowed or ["sha256"])))
    chosen = [*filter(None, map(known_algorithm, choice.required)), *({"sha256"} & {*allowed})]
    return list(dict.fromkeys(chosen or allowed[-1:]))


def _parse_tags(given: Sequence[str], profile: Profile) -> Tags:
    """Parse the --tag options into tags by file.

    `NAME=VALUE` goes where the profile has that tag, or in bag-info; `FILE/NAME=VALUE` there.
    """
    parsed: Tags = {}
    for option in given:
        label, equals, value = option.partition("=")
        file, _, name = label.strip().rpartition("/")
        if (
            not equals
            or not re.fullmatch(r"[^:\s]([^:]*[^:\s])?", name)
            or printable(option) != option
        ):
            raise InputError(f"--tag {option!r} is not NAME=VALUE, on one line. Write it so.")
        rules = [rule for rule in profile.tags if rule.name.lower() == name.lower()]
        rules = [rule for rule in rules if file in ("", rule.file)]
        if name.lower() in _ALWAYS_COMPUTED and (profile.identifier or name != IDENTIFIER):
            raise InputError(f"{name} is worked out for each bag. Drop that --tag.")
        for place, spelled in {rule.file: rule.name for rule in rules}.items() or [(file, name)]:
            if place == tags.DECLARATION:
                raise InputError(f"{tags.DECLARATION} takes no tag. Drop --tag {name}.")
            parsed.setdefault(place or tags.INFO, []).append((spelled, value.strip()))
    return parsed


def _tags(plan: Plan, version: Version, profile: Profile, given: Tags) -> Tags:
    """Return the bag's tags, by file.

    A given tag overrides a computed one, then the object's own, then the profile's default.
    """
    sizes = [copy.size for path, copy in plan.copies.items() if path.startswith("data/")]
    number = next((known for known in _VERSIONS if known in profile.versions), _VERSIONS[0])
    computed = [
        *([(IDENTIFIER, profile.identifier)] if profile.identifier else []),
        ("Filestore-Version", str(version.number)),
        ("Bagging-Date", times.now()[:10]),
        ("Payload-Oxum", f"{sum(sizes)}.{len(sizes)}"),
        ("Bag-Size", byte_size(sum(sizes))),
        ("Bag-Software-Agent", "bagit-filestore"),
    ]
    declaration = [("BagIt-Version", number), ("Tag-File-Character-Encoding", "UTF-8")]
    result: Tags = {tags.DECLARATION: declaration}
    layers = [
        *given.items(),
        *((tags.INFO, pairs) for pairs in (computed, version.bag_info)),
        (tags.INFO, [("External-Identifier", version.id)]),
        *(
            (tag_rule.file, [(tag_rule.name, tag_rule.default)])
            for tag_rule in profile.tags
            if tag_rule.is_required and tag_rule.default
        ),
    ]
    spelling = {(rule.file, rule.name.lower()): rule.name for rule in profile.tags}
    for file, pairs in layers:
        file_tags = result.setdefault(file, [])
        taken = {name.lower() for name, _ in file_tags}
        file_tags += [
            (spelling.get((file, name.lower()), name), value)
            for name, value in pairs
            if name.lower() not in taken
        ]
    for file in result.keys() - {tags.DECLARATION, tags.INFO}:
        _refuse_unless_tag_file(file, plan)
    return result


def _refuse_unless_tag_file(path: str, plan: Plan) -> None:
    parts = check_path(path).split("/")
    is_ours = parts[0] == "data" or path in plan.copies or conformance.is_standard(path)
    if is_ours or any(disk_name(part) != part for part in parts):
        raise InputError(f"{path!r} cannot hold tags. Name a file such as extra-info.txt.")


def _refuse_unless_met(plan: Plan, profile: Profile, destination: str) -> None:
    """Raise InputError, naming the faults, unless the planned bag meets the profile."""
    files = {path: copy.size for path, copy in plan.copies.items()} | dict.fromkeys(plan.tags, 0)
    files |= {f"manifest-{name}.txt": 0 for name in plan.manifests}
    files |= {f"tagmanifest-{name}.txt": 0 for name in plan.tag_manifests}
    version, kind = plan.tags[tags.DECLARATION][0][1], serialisation_of(destination)[0]
    faults = list(
        conformance.faults_of(profile, conformance.Outline(version, kind, files, plan.tags))
    )
    if not plan.manifests:
        faults.append("the profile allows no manifest that we can write")
    if faults:
        flags = [
            f"--tag '{rule.name}={'|'.join(rule.values) or '...'}'"
            for rule in profile.tags
            if conformance.is_lacking(rule, conformance.values_of(plan.tags, rule.file, rule.name))
        ]
        flags += [
            f"--tag '{path}/NAME=...'" for path in profile.tag_files.required if path not in files
        ]
        advice = f"Pass {' '.join(flags)}" if flags else "Change DEST, the tags or the object"
        raise InputError(f"Nothing was exported: {'; '.join(faults[:50])}. {advice}.")
