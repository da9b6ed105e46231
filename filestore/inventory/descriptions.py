"""What an object's metadata says of it. Metadata is any JSON, so nothing is taken for granted."""

import re
import time
from collections.abc import Mapping
from dataclasses import dataclass

from filestore import times

PUBLIC, RESTRICTED = "public", "restricted"
_LONGEST_TITLE, _LONGEST_TEXT = 1000, 100_000
_SEARCHED = re.compile(
    r"(dc[:.]|dcterms:)?(description|abstract|creator|contributor|author|subject|keyword)s?(\..*)?"
)


@dataclass(frozen=True)
class Description:
    """The parts of the metadata that the index acts on. Times are seconds since 1970."""

    #: PUBLIC or RESTRICTED; None if it does not say.
    access: str | None
    is_collection: bool
    embargo_until: float | None
    lease_until: float | None
    #: Its descriptions, creators and subjects, for search.
    text: str
    #: The ids of the collections that it says it is in.
    member_of: tuple[str, ...]


def describe(metadata: Mapping[str, object]) -> Description:
    """Read an object's metadata. Any `access` but public or open is a restriction.

    So is an embargo or a lease whose date cannot be read, since it may be in force.
    """
    embargo, lease = _moment(metadata.get("embargo_until")), _moment(metadata.get("lease_until"))
    stated = {text.strip().lower() for text in _strings_in(metadata.get("access"))} - {""}
    if not stated:
        access = None
    elif stated <= {PUBLIC, "open"}:
        access = PUBLIC
    else:
        access = RESTRICTED
    if (embargo and embargo > time.time()) or (lease and lease <= time.time()):
        access = RESTRICTED
    if any(_is_unreadable_date(metadata.get(name)) for name in ("embargo_until", "lease_until")):
        access = RESTRICTED
    searched = [value for name, value in metadata.items() if _SEARCHED.fullmatch(name.lower())]
    return Description(
        access=access,
        is_collection=any(
            "collection" in text.lower() for text in _strings_in(metadata.get("model"))
        ),
        embargo_until=embargo,
        lease_until=lease,
        text="\n".join(_strings_in(searched))[:_LONGEST_TEXT],
        member_of=tuple(_strings_in(metadata.get("member_of"))),
    )


def titles_in(metadata: Mapping[str, object]) -> list[str]:
    """Return an object's titles, which may be one string or a list."""
    for name, value in metadata.items():
        if name.lower() in ("title", "dc:title", "dc.title", "dcterms:title"):
            titles = value if isinstance(value, list) else [value]
            return [
                title[:_LONGEST_TITLE] for title in titles[:20] if isinstance(title, str) and title
            ]
    return []


def _strings_in(value: object) -> list[str]:
    """Return every string in a value, in order. Old metadata may nest too deeply for recursion."""
    strings, waiting = [], [value]
    while waiting:
        inner = waiting.pop()
        if isinstance(inner, str):
            strings.append(inner)
        elif isinstance(inner, dict):
            waiting += reversed(inner.values())
        elif isinstance(inner, list):
            waiting += reversed(inner)
    return strings


def _is_unreadable_date(value: object) -> bool:
    """Whether a value says something that is no ISO 8601 date, such as `15/01/2027`."""
    is_blank = not value or (
        isinstance(value, str | list) and not "".join(_strings_in(value)).strip()
    )
    return not is_blank and _moment(value) is None


def _moment(value: object) -> float | None:
    """Return the first date in a value as seconds since 1970, or None."""
    for text in _strings_in(value)[:1]:
        try:
            return times.to_nanoseconds(text if "T" in text else f"{text[:10]}T00:00:00") / 1e9
        except (ValueError, OverflowError):
            return None
    return None
