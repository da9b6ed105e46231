"""Whether a bag meets a profile, be it one that is there or one that is to be written."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from filestore.bag.tags import DECLARATION, INFO
from filestore.exchange import archives, tag_files
from filestore.exchange.destination import GZIPPED_TAR, TAR, ZIP, serialisation_of
from filestore.exchange.profiles import IDENTIFIER, Choice, Profile, TagRule
from filestore.exchange.validation import Validation, known_algorithm

Tags = Mapping[str, Sequence[tuple[str, str]]]
_MANIFEST = re.compile(r"(tag)?manifest-([\w-]+)\.txt")
# A profile's MIME types, less `application/` and `x-`.
_TYPES = {
    TAR: {"tar", "gtar", "ustar"},
    ZIP: {"zip", "zip-compressed"},
    GZIPPED_TAR: {"gzip", "tar+gzip", "tar+gz", "compressed-tar", "tgz"},
    "tar.bz2": {"bzip2"},
    "tar.xz": {"xz"},
}


@dataclass(frozen=True)
class Outline:
    """All that a profile can ask about."""

    version: str
    serialisation: str | None
    #: The size of every file, by path.
    files: Mapping[str, int]
    #: By the file that holds them.
    tags: Tags


def faults_of_bag(
    profile: Profile, source: str, directory: str, validation: Validation
) -> list[str]:
    """Return the ways in which a validated bag fails to meet the profile.

    `directory` is `source`, or where that was unpacked.
    """
    if validation.version is None:
        return ["the profile was not checked, since the bag's tag files cannot be read"]
    faults, tags = [], {INFO: validation.info}
    for name in {rule.file for rule in profile.tags} & validation.files.keys() - {INFO}:
        try:
            encoding = "utf-8" if name == DECLARATION else validation.encoding
            tags[name] = tag_files.tags_of(directory, name, encoding)
        except ValueError as error:
            faults.append(str(error))
    kind = archives.kind_of(source) if directory != source else None
    top = serialisation_of(source)[1]
    if kind and profile.folder_must_match_name and os.path.basename(directory) != top:
        faults.append(f"the profile wants the archive to hold one folder, named {top}")
    sizes = {path: status.st_size for path, status in validation.files.items()}
    return faults + list(faults_of(profile, Outline(validation.version, kind, sizes, tags)))


def faults_of(profile: Profile, bag: Outline) -> Iterator[str]:
    """Yield a sentence for each way in which the outlined bag fails to meet the profile."""
    if profile.versions and bag.version not in profile.versions:
        yield f"the profile wants BagIt {' or '.join(profile.versions)}, not {bag.version}"
    yield from _serialisation_faults(profile, bag.serialisation)
    named = values_of(bag.tags, INFO, IDENTIFIER)
    if profile.must_be_named and profile.identifier not in named:
        yield f"the profile wants {IDENTIFIER}: {profile.identifier} in {INFO}"
    for rule in profile.tags:
        yield from _tag_faults(rule, values_of(bag.tags, rule.file, rule.name))
    manifests = [match for match in map(_MANIFEST.fullmatch, bag.files) if match]
    for prefix, choice in (("", profile.manifests), ("tag", profile.tag_manifests)):
        present = [match[2] for match in manifests if (match[1] or "") == prefix]
        yield from _manifest_faults(f"{prefix}manifest", choice, present)
    payload = [path for path in bag.files if path.startswith("data/")]
    others = [path for path in bag.files if not path.startswith("data/")]
    yield from _file_faults(profile.payload_files, payload, payload)
    yield from _file_faults(profile.tag_files, others, [p for p in others if not is_standard(p)])
    if "fetch.txt" in bag.files and not profile.allows_fetch:
        yield "the profile allows no fetch.txt"
    if "fetch.txt" not in bag.files and profile.requires_fetch:
        yield "the profile wants a fetch.txt"
    if profile.requires_no_payload and (len(payload) > 1 or any(map(bag.files.get, payload))):
        yield "the profile wants an empty payload"


def is_standard(path: str) -> bool:
    """Whether `path` is a tag file that BagIt itself defines."""
    return path in (DECLARATION, INFO, "fetch.txt") or bool(_MANIFEST.fullmatch(path))


def allows(choice: Choice, path: str) -> bool:
    """Whether `path` matches a pattern that `choice` allows. With none listed, any does."""
    return not choice.allowed or any(fnmatchcase(path, pattern) for pattern in choice.allowed)


def values_of(tags: Tags, file: str, name: str) -> list[str]:
    """Return every value of the tag `name` in `file`, whatever the name's case."""
    return [value for label, value in tags.get(file, ()) if label.lower() == name.lower()]


def is_lacking(rule: TagRule, values: Sequence[str]) -> bool:
    """Whether the rule requires a tag, and `values` do not supply it."""
    return rule.is_required and not (values if rule.may_be_empty else any(values))


def _serialisation_faults(profile: Profile, kind: str | None) -> Iterator[str]:
    accepted = {
        listed.lower().partition("/")[2].removeprefix("x-")
        for listed in profile.serialisation_types
    }
    endings = " or ".join(f".{listed}" for listed, types in _TYPES.items() if types & accepted)
    expected = f"a {endings} file" if endings else " or ".join(profile.serialisation_types)
    if kind and profile.serialisation == "forbidden":
        yield f"the profile wants a directory, not a .{kind} file"
    elif kind and accepted and not accepted & _TYPES[kind]:
        yield f"the profile wants {expected}, not a .{kind} file"
    elif not kind and profile.serialisation == "required":
        yield f"the profile wants {expected or 'a .tar or .zip file'}, not a directory"


def _tag_faults(rule: TagRule, values: Sequence[str]) -> Iterator[str]:
    if is_lacking(rule, values):
        yield f"the profile wants the tag {rule.name} in {rule.file}"
    if len(values) > 1 and not rule.is_repeatable:
        yield f"the profile allows {rule.name} only once in {rule.file}"
    for value in values:
        if rule.values and value and value not in rule.values:
            yield f"the profile wants {rule.name} to be {' or '.join(rule.values)}, not {value}"


def _manifest_faults(kind: str, choice: Choice, present: Sequence[str]) -> Iterator[str]:
    def spelled_alike(names: Sequence[str]) -> set[str]:
        return {known_algorithm(name) or name for name in names}

    for name in sorted(spelled_alike(choice.required) - spelled_alike(present)):
        yield f"the profile wants {kind}-{name}.txt"
    for name in sorted(spelled_alike(present) - spelled_alike(choice.allowed or present)):
        yield f"the profile does not allow {kind}-{name}.txt"


def _file_faults(choice: Choice, present: Sequence[str], optional: Sequence[str]) -> Iterator[str]:
    for required in choice.required:
        if not any(
            path == required or path.startswith(f"{required.rstrip('/')}/") for path in present
        ):
            yield f"the profile wants the file {required}"
    yield from (
        f"the profile does not allow {path}" for path in optional if not allows(choice, path)
    )
