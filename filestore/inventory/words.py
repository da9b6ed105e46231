"""Text as it is searched: whatever its case, its accents or its normal form."""

import re
import unicodedata
from collections.abc import Mapping

# Letters whose stroke or ligature Unicode does not take apart, and what SQLite cannot hold.
_PLAINER = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "ı": "i", "ð": "d", "þ": "th", "æ": "ae", "œ": "oe"}
)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05bd\u064b-\u065f\u1ab0-\u1aff\u1dc0-\u1dff]")
# Scripts that are written without spaces: each of their characters counts as a word.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"
_WORD = re.compile(f"[{_UNSPACED}]|[^\\W\\d_{_UNSPACED}]+|\\d+")
_LONGEST_TITLE = 1000


def storable(text: str) -> str:
    return _UNSTORABLE.sub("\ufffd", text)


def fold(text: str) -> str:
    if text.isascii():
        return storable(text.lower())
    apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", storable(text)).casefold())
    return unicodedata.normalize("NFC", _ACCENTS.sub("", apart)).translate(_PLAINER)


def words_in(text: str) -> str:
    """Runs of letters and runs of digits, so that `scan0012.tif` is found by `0012`."""
    return " ".join(_WORD.findall(fold(text)))


def as_phrase(term: str) -> str | None:
    """An FTS5 phrase for what begins like `term`. It holds only words, so it is never syntax."""
    words = words_in(term)
    if not words:
        return None
    # Every other word begins with any one letter or digit.
    return f'"{words}"' + ("*" if len(words.rpartition(" ")[2]) > 1 else "")


def as_trigrams(pattern: str) -> str:
    """An FTS5 query for the runs of three characters that every match of a glob must have."""
    runs = re.split(r"\[[!^]?\]?[^\]]*\]|[*?]", fold(pattern))
    trigrams = {run[start : start + 3] for run in runs for start in range(len(run) - 2)}
    return " ".join('"{}"'.format(each.replace('"', '""')) for each in sorted(trigrams)[:50])


def titles_in(metadata: Mapping[str, object]) -> list[str]:
    """An object's titles, which may be one string or a list."""
    for name, value in metadata.items():
        if name.lower() in ("title", "dc:title", "dc.title", "dcterms:title"):
            titles = value if isinstance(value, list) else [value]
            return [each[:_LONGEST_TITLE] for each in titles[:20] if isinstance(each, str) and each]
    return []
