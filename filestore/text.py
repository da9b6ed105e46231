"""Users' text: reading it however it was saved, and keeping it inert in lines and cells."""

import codecs
import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from filestore import limits
from filestore.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")

# What steers a terminal, or reorders its neighbours so that `gpj.exe` reads as `exe.jpg`.
_STEERING = re.compile(
    "[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


@contextmanager
def reading(path: str) -> Iterator[io.BufferedReader]:
    """Open a file or a pipe that a user named."""
    try:
        with open(path, "rb") as raw:
            yield raw
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error


def as_text(raw: io.BufferedReader) -> io.TextIOWrapper:
    """Decode UTF-8, 16 or 32, with or without a byte-order mark, with any line ending.

    Bytes of another encoding pass through, for `is_undecoded` to find.
    """
    return io.TextIOWrapper(raw, _encoding(raw.peek(4)[:4]), "surrogateescape")


def is_undecoded(text: str) -> bool:
    """Whether it holds bytes of another encoding, such as Windows-1252 or Mac Roman."""
    return bool(_UNDECODED.search(text))


def refuse_undecoded(text: str, path: str, first_line: int = 1) -> None:
    """Raise InputError, naming the line, if `text` holds bytes of another encoding."""
    if match := _UNDECODED.search(text):
        line = first_line + text.count("\n", 0, match.start())
        raise InputError(f"{path}, line {line}, is not UTF-8 or UTF-16 text. Save it as UTF-8.")


def numbered_lines(
    raw: io.BufferedReader, path: str, limit: limits.Limit = limits.LINE
) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, from 1. Raise InputError if one is over `limit`."""
    with as_text(raw) as file:
        for number, line in enumerate(iter(lambda: file.readline(limit.most + 2), ""), 1):
            if len(line) > limit.most:
                limit.check(len(line.rstrip("\n")), f"{path}, line {number},")
            # Joined files carry marks in the middle; DOS tools end with Ctrl-Z.
            yield number, line.lstrip("\ufeff").replace("\x1a", "")


def read_lines(path: str) -> Iterator[str]:
    """Stream a text file or pipe, however it was saved."""
    with reading(path) as raw:
        for number, line in numbered_lines(raw, path):
            refuse_undecoded(line, path, number)
            yield line


def first_line(path: str) -> str:
    """Return a file's first line that is not blank, whatever the file is. A pipe gives ""."""
    if not os.path.isfile(path):
        return ""
    with reading(path) as raw:
        start = raw.read(limits.LINE.most)
    text = start.decode(_encoding(start), errors="replace").lstrip("\ufeff\r\n")
    return re.split("[\r\n]", text, maxsplit=1)[0]


def printable(text: str) -> str:
    """Escape what would end a line, split a column or steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def visible(text: str) -> str:
    """Escape what would steer a terminal or reorder a line. Tabs and line ends stay."""
    return _STEERING.sub(lambda match: ascii(match[0])[1:-1], text)


def without_steering(name: str) -> str:
    """Return a file name with `_` for each character that `visible` would escape.

    An escape's backslash would begin a folder.
    """
    return _STEERING.sub("_", name)


def warn(message: str) -> None:
    """Log a warning about a user's file. It goes to standard error unless logging is set up."""
    import logging

    logging.getLogger("filestore").warning("Warning: %s", visible(printable(message)))


def json_as_typed(value: object, indent: int | None = None) -> str:
    """Return JSON for people to read: only what would not show as itself is escaped."""
    text = json.dumps(value, indent=indent, ensure_ascii=False)
    return _STEERING.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def cell(value: object) -> str:
    """Return `value` as a CSV cell that a spreadsheet shows, and does not run as a formula."""
    text = "" if value is None else visible(str(value))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def quantity(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 file" and "2,000 files"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def byte_size(count: float) -> str:
    """Return a number of bytes for people to read, as in "1.5 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:,.0f} {unit}" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"


def parse_size(text: str) -> int:
    """Return the bytes in `500`, `20MB` (powers of 1000), `4GiB` or `4G` (powers of 1024)."""
    match = re.fullmatch(r"(\d{1,20}(?:\.\d+)?)\s*(?:([KMGTP])(IB|B)?|B)?", text.strip().upper())
    if not match:
        raise InputError(f"{text!r} is not a size. Write it like 500MB or 2GiB.")
    power = "KMGTP".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1000 if match[3] == "B" else 1024) ** power)


def parse_duration(text: str) -> float:
    """Return the seconds in a duration such as `90`, `45m`, `6h` or `90d`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([smhdw]?)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a duration. Write it like 90s, 45m, 6h or 90d.")
    return float(match[1]) * {"m": 60, "h": 3600, "d": 86400, "w": 604800}.get(match[2], 1)
