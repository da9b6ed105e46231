"""Validating anyone's bag, from BagIt 0.93 to 1.0.

The `bagit` library reads fetch.txt, and refuses unsafe paths in it. Tags are read by us, because it
takes quadratic time over a long line and does not say where a fault is. Manifests are read here,
because it trims names, does not decode %25, confuses names that differ in normal form, and does
not require each 1.0 manifest to list every file.
"""

import codecs
import hashlib
import logging
import os
import re
import unicodedata
from dataclasses import dataclass, field
from urllib.parse import unquote

import bagit

from filestore import limits
from filestore.exchange import tag_files
from filestore.fs.digests import Content, measure_on_disk
from filestore.worktree.scan import scan

# It logs what we report as warnings.
logging.getLogger("bagit").addHandler(logging.NullHandler())

_DECLARATION = re.compile(
    rb"BagIt-Version: \d+\.\d+(\r\n|\r|\n)Tag-File-Character-Encoding: \S+(\r\n|\r|\n)?"
)
_SYSTEM_FILES = {".ds_store", "thumbs.db", "desktop.ini"}
_APPLE_DOUBLE = b"\0\x05\x16\x07"
_ALGORITHMS = {
    re.sub("[_-]", "", name): name for name in hashlib.algorithms_guaranteed if "shake" not in name
}


@dataclass
class Validation:
    """What validating a bag found.

    `files` has every file by path; `digests` what the manifests promise for each.
    """

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    info: list[tuple[str, str]] = field(default_factory=list)
    files: dict[str, os.stat_result] = field(default_factory=dict)
    digests: dict[str, dict[str, str]] = field(default_factory=dict)
    #: Both are known once the declaration was read.
    version: str | None = None
    encoding: str = "utf-8"


def known_algorithm(name: str) -> str | None:
    """Return hashlib's name for the algorithm in a manifest's name, or None if unknown."""
    return _ALGORITHMS.get(re.sub("[_-]", "", name.lower()))


class _Bag(bagit.Bag):  # type: ignore[misc]
    """The library's bag, but with its tags read by us, and its manifests left for `_Validator`."""

    def _open(self) -> None:
        self.declared, self.encoding = tag_files.declaration_of(self.path)
        self.version_info = tuple(map(int, self.declared.split(".")))
        if not (0, 93) <= self.version_info < (2,):
            raise ValueError(f"bagit.txt gives BagIt {self.declared}, which we do not know")
        name = "package-info.txt" if self.version_info <= (0, 95) else "bag-info.txt"
        has_info = os.path.exists(f"{self.path}/{name}")
        self.pairs = tag_files.tags_of(self.path, name, self.encoding) if has_info else []


def validate(directory: str, *, read_payload: bool = True, was_packed: bool = False) -> Validation:
    """Validate the bag at `directory`. Nothing is fetched, and no link is followed.

    If the bag came in an archive, what a desktop added to that is named and left out of `files`.
    """
    scanned = scan(directory)
    result = Validation(files=scanned.files)
    result.errors += [f"{path} {why}" for path, why in sorted(scanned.problems.items())]
    if "bagit.txt" not in result.files:
        result.errors.append("bagit.txt is missing")
    if result.errors:
        return result
    try:
        bag = _Bag(directory)
        result.version, result.encoding, result.info = bag.declared, bag.encoding, bag.pairs
        if "fetch.txt" in result.files:
            tag_files.check_fetch(directory, bag.encoding)
        bag.validate_fetch()
        _Validator(directory, bag, result, was_packed=was_packed).check(read_payload=read_payload)
    except (bagit.BagError, ValueError, LookupError, TypeError, AttributeError) as error:
        result.errors.append(str(error).replace(f"{os.path.abspath(directory)}/", ""))
    except OSError as error:
        result.errors.append(f"{error.filename} cannot be read ({error.strerror})")
    return result


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


class _Validator:
    """Checks one bag's files against its manifests, and adds what it finds to `result`."""

    def __init__(self, directory: str, bag: _Bag, result: Validation, *, was_packed: bool) -> None:
        self._directory, self._bag, self._result = directory, bag, result
        self._was_packed = was_packed
        self._is_current = bag.version_info >= (1, 0)
        self._payload = {path for path in result.files if path.startswith("data/")}
        self._by_folded = {_folded(path): path for path in result.files}
        self._dropped = 0

    def check(self, *, read_payload: bool) -> None:
        result = self._result
        self._check_declaration()
        if not os.path.isdir(f"{self._directory}/data"):
            result.errors.append("the payload directory data/ is missing")
        listings = {}
        for name in sorted(result.files):
            if match := re.fullmatch(r"(tag)?manifest-([\w-]+)\.txt", name):
                listed = self._read_manifest(name, match[2])
                if not match[1] and listed is not None:
                    listings[name] = listed
        if self._was_packed:
            self._leave_out_clutter()
        self._check_completeness(listings)
        self._check_oxum()
        for path, promised in sorted(result.digests.items()):
            if read_payload or path not in self._payload:
                self._compare(
                    path, measure_on_disk(f"{self._directory}/{path}", promised), promised
                )

    def _check_declaration(self) -> None:
        with open(f"{self._directory}/bagit.txt", "rb") as file:
            declaration = file.read(1000)
        if declaration.startswith(codecs.BOM_UTF8):
            self._result.errors.append("bagit.txt begins with a byte-order mark")
        elif self._is_current and not _DECLARATION.fullmatch(declaration):
            self._result.errors.append(
                "bagit.txt is not the two exact lines that BagIt 1.0 requires"
            )
        if self._bag.version_info > (1, 0):
            self._result.warnings.append("the bag is newer than BagIt 1.0, and was checked as 1.0")

    def _read_manifest(self, name: str, algorithm: str) -> set[str] | None:
        """Read one manifest, and return the files it lists; None for an unknown algorithm."""
        result, listed, seen = self._result, set(), set()
        known = known_algorithm(algorithm)
        if not known:
            result.warnings.append(f"{name} uses an unknown algorithm, and was not checked")
            return None
        most_remarks = len(result.errors) + len(result.warnings) + 4 * len(result.files) + 1000
        for number, line in tag_files.lines_of(self._directory, name, self._bag.encoding):
            if not line.strip() or line.startswith("#"):
                continue
            if len(result.errors) + len(result.warnings) > most_remarks:
                result.errors.append(f"{name} has too many faults to be read past line {number}")
                break
            match = re.fullmatch(r"\s*([0-9A-Fa-f]+)[ \t]+(.+)", line, re.DOTALL)
            if not match or len(match[2]) > 3 * limits.NAME.most:
                result.errors.append(
                    f"{name}, line {number}, is not a digest and a path: {line[:200]!r}"
                )
                continue
            if match[2] in seen:
                (result.errors if self._is_current else result.warnings).append(
                    f"{name} lists {match[2]} twice"
                )
            seen.add(match[2])
            if path := self._resolve(name, match[2], match[1].lower(), known):
                listed.add(path)
                promised = result.digests.setdefault(path, {})
                if promised.setdefault(known, match[1].lower()) != match[1].lower():
                    result.errors.append(f"{name} lists {path} with two different digests")
        return listed

    def _resolve(self, manifest: str, written: str, digest: str, algorithm: str) -> str | None:
        """Return the file that a manifest's line means, allowing for tools' usual errors."""
        result, path = self._result, written
        if path.startswith("*"):
            path = path[1:]
            result.warnings.append(
                f"{manifest} marks {path} with '*', as md5sum's binary mode does"
            )
        if path.startswith("./"):
            path = path[2:]
            result.warnings.append(
                f"{manifest} lists {path} as a relative path, with a leading './'"
            )
        if path.startswith("data/") == manifest.startswith("tag") or ".." in path.split("/"):
            result.errors.append(f"{manifest} lists {path}, which is out of its scope")
            return None
        escapes = "%0[AaDd]|%25" if self._is_current else "%0[AaDd]"
        decoded = re.sub(escapes, lambda match: unquote(match[0]), path)
        for spelling in (decoded, path, path.rstrip(), os.path.normpath(path)):
            if spelling in result.files:
                return spelling
        if near := self._by_folded.get(_folded(decoded)):
            is_case = unicodedata.normalize("NFC", near) != unicodedata.normalize("NFC", decoded)
            how = "letter case" if is_case else "Unicode normalization"
            result.warnings.append(f"{manifest} lists {near} with a different {how}")
            return near
        is_empty = digest == hashlib.new(algorithm, usedforsecurity=False).hexdigest()
        if is_empty and path.rpartition("/")[2].lower() in _SYSTEM_FILES:
            result.warnings.append(f"{path} is an empty system file that was dropped on the way")
            self._dropped += 1
        else:
            fetch = "; fetch.txt is never followed" if "fetch.txt" in result.files else ""
            result.errors.append(f"{path} is in {manifest}, but is missing{fetch}")
        return None

    def _is_clutter(self, path: str) -> bool:
        """Whether macOS or Windows put this file beside those of the bag."""
        name = path.rpartition("/")[2]
        if path in self._result.digests or not name.startswith("._"):
            return path not in self._result.digests and name.lower() in _SYSTEM_FILES
        with open(f"{self._directory}/{path}", "rb") as file:
            return file.read(4) == _APPLE_DOUBLE

    def _leave_out_clutter(self) -> None:
        for path in sorted(filter(self._is_clutter, self._result.files)):
            self._result.warnings.append(f"{path} was added by macOS or Windows, and is left out")
            del self._result.files[path]
            self._payload.discard(path)

    def _check_completeness(self, listings: dict[str, set[str]]) -> None:
        result = self._result
        if not listings:
            result.errors.append("there is no payload manifest that can be checked")
        for path in sorted(self._payload):
            lacking = [name for name, listed in listings.items() if path not in listed]
            if lacking and (self._is_current or len(lacking) == len(listings)):
                hint = ". A desktop added it: delete it" if self._is_clutter(path) else ""
                result.errors.append(f"{path} is not listed in {', '.join(lacking)}{hint}")
            if path.rpartition("/")[2].lower() in _SYSTEM_FILES:
                result.warnings.append(
                    f"{path} is a system file, which other systems may change or drop"
                )
            if (twin := self._by_folded[_folded(path)]) != path:
                result.warnings.append(f"{path} and {twin} differ only in case or normalization")

    def _check_oxum(self) -> None:
        size = sum(self._result.files[path].st_size for path in self._payload)
        counts = (len(self._payload), len(self._payload) + self._dropped)
        for name, value in self._result.info:
            match = re.fullmatch(r"(\d+)\.(\d+)", value)
            if name.lower() == "payload-oxum" and not (
                match and int(match[1]) == size and int(match[2]) in counts
            ):
                self._result.errors.append(
                    f"Payload-Oxum is {value}, but the payload is {size}.{counts[0]}"
                )

    def _compare(self, path: str, content: Content, promised: dict[str, str]) -> None:
        for algorithm, digest in promised.items():
            if content.digests[algorithm] != digest:
                self._result.errors.append(
                    f"{path} has {algorithm} {content.digests[algorithm]}, not {digest}"
                )
