"""Times as they are recorded: ISO 8601, in UTC."""

import re
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timezone

_BILLION = 10**9
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[Tt ](\d\d:\d\d:\d\d)(?:\.(\d+))?([Zz]|[+-]\d\d:\d\d)?")


def now() -> str:
    """Return the current time, to the microsecond."""
    return from_nanoseconds(time.time_ns() // 1000 * 1000)


def from_nanoseconds(nanoseconds: int) -> str:
    """Return nanoseconds since 1970 as an ISO 8601 time in UTC."""
    seconds, fraction = divmod(nanoseconds, _BILLION)
    digits = f".{fraction:09d}".rstrip("0") if fraction else ""
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}{digits}Z"


def to_nanoseconds(text: str) -> int:
    """Parse a time with any number of decimals. One with no zone is UTC, as in Fedora."""
    match = _ISO.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{text!r} is not an ISO 8601 time")
    day, clock, fraction, zone = match.groups("")
    moment = datetime.fromisoformat(f"{day}T{clock}{zone.strip('Zz')}")
    seconds = int(moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp())
    return seconds * _BILLION + int(fraction[:9].ljust(9, "0"))


def latest(texts: Iterable[str | None]) -> int:
    """Return the latest of these times in nanoseconds, or 0 if none of them is a time."""
    newest = 0
    for text in texts:
        with suppress(ValueError):
            newest = max(newest, to_nanoseconds(text or ""))
    return newest


def from_http_date(header: str | None) -> int | None:
    """Return the seconds since 1970 that an HTTP header gives. Fedora 4 may repeat the value."""
    from email.utils import parsedate_to_datetime

    with suppress(ValueError):
        return int(parsedate_to_datetime((header or "").partition("GMT")[0] + "GMT").timestamp())
    return None
