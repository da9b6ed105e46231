"""The lines and tags of someone else's tag files. A fault is a ValueError that names its line."""

import codecs
import os
import re
from collections.abc import Collection, Iterator

from filestore import limits
from filestore.text import is_undecoded

_ENCODING = re.compile(rb"Tag-File-Character-Encoding\s*:\s*([ -~]+)")
_READ_WHOLE = ("bagit.txt", "bag-info.txt", "package-info.txt")


def declared_encoding(directory: str) -> str:
    with open(f"{directory}/bagit.txt", "rb") as file:
        match = _ENCODING.search(file.read(1000))
    name = match[1].decode().strip() if match else "UTF-8"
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
    return [(label, unfolded("\n".join(pieces))) for label, pieces in tags]


def unfolded(value: str) -> str:
    return " ".join(filter(None, (line.strip() for line in re.split("[\r\n]", value))))


def check_before_reading(directory: str, files: Collection[str], encoding: str) -> None:
    """The `bagit` library reads these with no limit, and names neither file nor line."""
    for name in _READ_WHOLE:
        if name in files:
            tags_of(directory, name, "utf-8" if name == "bagit.txt" else encoding)
    for number, line in lines_of(directory, "fetch.txt", encoding) if "fetch.txt" in files else ():
        if len(line.split(None, 2)) != 3 or len(line) > 3 * limits.NAME.most:
            raise ValueError(f"fetch.txt, line {number}, is not a URL, a size and a path")
