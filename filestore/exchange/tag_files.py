"""The lines and tags of someone else's tag files. A fault is a ValueError that names its line."""

import codecs
import os
import re
from collections.abc import Iterator

from filestore import limits
from filestore.text import is_undecoded


def declaration_of(directory: str) -> tuple[str, str]:
    """Return the bag's BagIt version, and the encoding of its other tag files."""
    tags = tags_of(directory, "bagit.txt", "UTF-8")
    version, encoding = (
        [value for name, value in tags if name == label]
        for label in ("BagIt-Version", "Tag-File-Character-Encoding")
    )
    if len(version) != 1 or len(encoding) != 1:
        raise ValueError("bagit.txt must have BagIt-Version and Tag-File-Character-Encoding, once")
    if not re.fullmatch(r"\d{1,3}(\.\d{1,3})?", version[0]):
        raise ValueError(f"bagit.txt has {version[0][:50]!r} for a version, and not one like 1.0")
    return version[0], _known(encoding[0][:100])


def _known(name: str) -> str:
    """Return `name`. Raise ValueError unless it is a character set that we can read."""
    try:
        codec = codecs.lookup(name).name
        "".encode(name)
    except (LookupError, UnicodeError):
        codec = None
    # Python's own codecs are no character sets, and some take quadratic time.
    if not codec or re.search("escape|punycode|idna", codec):
        raise ValueError(f"bagit.txt names an encoding that we do not know: {name}")
    return name


def lines_of(directory: str, name: str, encoding: str) -> Iterator[tuple[int, str]]:
    """Yield each line of a tag file with its number, from 1, and without its line ending."""
    most, number = limits.LINE.most, 0
    with open(f"{directory}/{name}", encoding=encoding, errors="surrogateescape") as file:
        try:
            for number, line in enumerate(iter(lambda: file.readline(most + 2), ""), 1):
                line = line.removesuffix("\n")
                if len(line) > most:
                    limits.LINE.check(len(line), f"{name}, line {number},")
                if is_undecoded(line):
                    raise _misencoded(name, number, encoding)
                yield number, line.lstrip("\ufeff")
        except UnicodeError:
            raise _misencoded(name, number + 1, encoding) from None


def _misencoded(name: str, number: int, encoding: str) -> ValueError:
    return ValueError(
        f"{name}, line {number}, is not in {encoding}, the encoding that bagit.txt declares."
        f" Save it as {encoding}, and correct its digest in any tag manifest"
    )


def tags_of(directory: str, name: str, encoding: str) -> list[tuple[str, str]]:
    """Return a tag file's names and values in order, with continued lines joined."""
    limits.TAG_FILE.check(os.path.getsize(f"{directory}/{name}"), name)
    tags: list[tuple[str, list[str]]] = []
    for number, line in lines_of(directory, name, encoding):
        label, colon, value = line.partition(":")
        if not line.strip() or (tags and line[0].isspace()):
            for _, pieces in tags[-1:]:
                pieces.append(line)
        elif colon:
            tags.append((label.strip(), [value]))
        else:
            raise ValueError(
                f"{name}, line {number}, is not `Name: value`. Indent it, if it continues a value"
            )
    return [(label, " ".join(filter(None, map(str.strip, pieces)))) for label, pieces in tags]


def check_fetch(directory: str, encoding: str) -> None:
    """Raise ValueError unless each line of fetch.txt is a URL, a size and a path."""
    for number, line in lines_of(directory, "fetch.txt", encoding):
        if len(line.split(None, 2)) != 3 or len(line) > 3 * limits.NAME.most:
            raise ValueError(f"fetch.txt, line {number}, is not a URL, a size and a path")
