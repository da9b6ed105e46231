"""The tag files of a BagIt 1.0 bag (RFC 8493), as we write them and read them back.

The `bagit` library does not write them: its writer changes the process's directory, and needs a
second pass over the payload.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from filestore.bag import record
from filestore.bag.record import Version
from filestore.fs.digests import sha256_of
from filestore.text import printable

DECLARATION = "bagit.txt"
INFO = "bag-info.txt"
MANIFEST = "manifest-sha256.txt"
RECORD = "version.json"
TAG_MANIFEST = "tagmanifest-sha256.txt"
WITHDRAWN = "withdrawn.txt"
# All that a bag may have at its top.
ENTRIES = frozenset(
    {DECLARATION, INFO, MANIFEST, RECORD, TAG_MANIFEST, WITHDRAWN, "data", "source"}
)

_MANIFEST_LINE = re.compile(r"([0-9a-f]{64})  (.+)")
_NUMBER = re.compile(rb"^Filestore-Version: ([1-9][0-9]{0,11})$", re.MULTILINE)
_COMPUTED = {"payload-oxum", "bagging-date", "bag-size", "bag-software-agent", "filestore-version"}


class Bag(NamedTuple):
    """A version whose record is known to match its tag manifest."""

    version: Version
    tag_manifest: bytes

    @property
    def seal(self) -> str:
        """The digest that stands for the whole bag, and that the next version records."""
        return sha256_of(self.tag_manifest)

    def contents(self) -> dict[str, str]:
        """Return the sha256 of every file in the bag, by path."""
        payload = {file.path: file.sha256 for file in self.version.files}
        return payload | parse_manifest(self.tag_manifest) | {TAG_MANIFEST: self.seal}


def render(version: Version) -> dict[str, bytes]:
    """Return the contents of a version's standard tag files, by name."""
    tags = {
        DECLARATION: b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n",
        INFO: _bag_info(version),
        MANIFEST: payload_manifest(version),
        RECORD: record.dump(version),
    }
    if version.withdrawn:
        # A web server can see a file's presence, where it cannot read version.json.
        tags[WITHDRAWN] = b"This object is withdrawn. Do not serve any of its versions.\n"
    digests = {name: sha256_of(data) for name, data in tags.items()}
    tags[TAG_MANIFEST] = _manifest({**digests, **version.tag_files})
    return tags


def _bag_info(version: Version) -> bytes:
    fields = [pair for pair in version.bag_info if pair[0].lower() not in _COMPUTED]
    if not any(name.lower() == "external-identifier" for name, _ in fields):
        fields.insert(0, ("External-Identifier", version.id))
    fields += [
        ("Filestore-Version", str(version.number)),
        ("Bagging-Date", version.created[:10]),
        ("Payload-Oxum", f"{sum(file.size for file in version.files)}.{len(version.files)}"),
        ("Bag-Software-Agent", "bagit-filestore"),
    ]
    return "".join([printable(f"{name}: {value}") + "\n" for name, value in fields]).encode()


def payload_manifest(version: Version) -> bytes:
    """Return the contents of a version's manifest-sha256.txt."""
    return _manifest({file.path: file.sha256 for file in version.files})


def _manifest(digests: Mapping[str, str]) -> bytes:
    return "".join([f"{digests[path]}  {path}\n" for path in sorted(digests)]).encode()


def parse_manifest(data: bytes) -> dict[str, str]:
    """Return a manifest's digests by path. Raise ValueError unless it is just as we write it."""
    matches = map(_MANIFEST_LINE.fullmatch, data.decode().split("\n")[:-1])
    digests = {match[2]: match[1] for match in matches if match}
    if _manifest(digests) != data:
        raise ValueError("not a manifest as it was written")
    return digests


def number_in(bag_info: bytes) -> int | None:
    """Return the version number that a bag-info.txt gives, or None."""
    match = _NUMBER.search(bag_info)
    return int(match[1]) if match else None


def unseal(tag_manifest: bytes, record_data: bytes) -> Bag:
    """Parse a record and its tag manifest. Raise ValueError unless they agree."""
    listed = parse_manifest(tag_manifest)
    if listed.get(RECORD) != sha256_of(record_data):
        raise ValueError(f"{RECORD} does not match {TAG_MANIFEST}")
    version = record.load(record_data)
    standard = {DECLARATION, INFO, MANIFEST, RECORD} | ({WITHDRAWN} if version.withdrawn else set())
    further = {path: digest for path, digest in listed.items() if path not in standard}
    if not standard <= listed.keys() or further != version.tag_files:
        raise ValueError(f"{TAG_MANIFEST} does not list the bag's tag files")
    return Bag(version, tag_manifest)
