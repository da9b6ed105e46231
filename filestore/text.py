"""Users' text: reading it however it was saved, and keeping it inert in lines and cells."""

import codecs
import io
import re
from collections.abc import Iterator

from filestore.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


def read_lines(path: str) -> Iterator[str]:
    """Stream a file or pipe in UTF-8, 16 or 32, with or without a mark, with any line ending."""
    try:
        with open(path, "rb") as raw:
            encoding = _encoding(raw.peek(4)[:4])
            with io.TextIOWrapper(raw, encoding=encoding) as file:
                for line in file:
                    # Joined files carry marks in the middle; DOS tools end with Ctrl-Z.
                    yield line.lstrip("\ufeff").replace("\x1a", "")
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}. Check the path.") from error


def printable(text: str) -> str:
    """Escape what would end a line, split a column or steer a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def cell(value: object) -> str:
    """A CSV cell that a spreadsheet shows, and does not run."""
    text = "" if value is None else str(value).encode(errors="backslashreplace").decode()
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def quantity(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def byte_size(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:,.0f} {unit}" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"


def parse_size(text: str) -> int:
    """`500`, `20MB` (powers of 1000), `4GiB` or `4G` (powers of 1024)."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:([KMGTP])(IB|B)?|B)?", text.strip().upper())
    if not match:
        raise InputError(f"{text!r} is not a size. Write it like 500MB or 2GiB.")
    power = "KMGTP".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1000 if match[3] == "B" else 1024) ** power)


def parse_duration(text: str) -> float:
    """Seconds, from `90`, `45m`, `6h` or `90d`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([smhdw]?)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a duration. Write it like 90s, 45m, 6h or 90d.")
    return float(match[1]) * {"m": 60, "h": 3600, "d": 86400, "w": 604800}.get(match[2], 1)
