"""Text as it is searched: whatever its case, its normal form, or the marks that no one types."""

import re
import unicodedata
from functools import cache

# Letters whose stroke or ligature Unicode does not take apart.
_PLAINER = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "ı": "i", "ð": "d", "þ": "th", "æ": "ae", "œ": "oe"}
)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
# The okina, ayn, hamza, soft sign and geresh. People type an apostrophe for them, or nothing.
# Persian's half space is here too, since it likewise may or may not part two words.
_APOSTROPHES = re.compile(
    "[`\xb4\u02b9-\u02bf\u02c8\u05f3\u05f4\u200c\u2018\u2019\u201b\u2032\ua78b\ua78c]"
)
# Vowel signs, as in Hindi or Thai, and the voicing marks of kana are letters, and are not here.
_UNTYPED = re.compile(
    "(?<!\u0438)\u0306"  # a breve, but for that of the Cyrillic short i
    "|[\u0300-\u0305\u0307-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff"  # accents
    "\ufe20-\ufe2f\u02c6-\u02d1"  # the ties and length marks of romanisation
    "\u0483-\u0489"  # Church Slavonic
    "\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7"  # Hebrew points
    "\u0610-\u061a\u0640\u064b-\u065f\u0670\u06d6-\u06ed\u08ca-\u08ff"  # Arabic vowels, tatweel
    "\u0711\u0730-\u074a\u07eb-\u07f3\u135d-\u135f"  # Syriac, N'Ko, Ethiopic
    "\u0951-\u0954\u1cd0-\u1ce8\ua8e0-\ua8f1\u302a-\u302f"  # Vedic accents, tone marks
    "\xad\u180b-\u180d\u200d\u2060\ufeff"  # soft hyphens and joiners
    "\ufe00-\ufe0f\U000e0100-\U000e01ef]"  # variation selectors
)
# Scripts that are written without spaces: each of their characters counts as a word.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"
_ASCII_WORD = re.compile("[a-z]+|[0-9]+")


def storable(text: str) -> str:
    """Replace what SQLite cannot hold."""
    return _UNSTORABLE.sub("\ufffd", text)


def fold(text: str) -> str:
    """Lower the case, drop the marks that readers do not type, and make all apostrophes one."""
    text = _APOSTROPHES.sub("'", storable(text))
    if text.isascii():
        return text.lower()
    apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    plain = unicodedata.normalize("NFC", _UNTYPED.sub("", apart)).translate(_PLAINER)
    return _APOSTROPHES.sub("'", plain)


def fold_name(name: str) -> str:
    """Fold a file's name, or a pattern for one. Apostrophes do not count there."""
    return fold(name).replace("'", "")


@cache
def _word_pattern() -> re.Pattern[str]:
    # Python's \w leaves out combining marks, and so would cut a Hindi word at each vowel.
    characters = map(chr, range(0x300, 0x1F000))
    marks = "".join(
        character for character in characters if unicodedata.category(character) in ("Mn", "Mc")
    )
    letter = f"[^\\W\\d_{_UNSPACED}]"
    return re.compile(f"[{_UNSPACED}]|{letter}(?:{letter}|[{marks}])*|\\d+")


def _spellings(text: str) -> list[str]:
    """Return the words of a text.

    With apostrophes there are two readings: `lamour` and `l amour`.
    """
    folded = fold(text)
    pattern = _ASCII_WORD if folded.isascii() else _word_pattern()
    readings = dict.fromkeys([folded.replace("'", ""), folded])
    return list(dict.fromkeys(" ".join(pattern.findall(reading)) for reading in readings))


def words_in(text: str) -> str:
    """Return the words to index: runs of letters, and of digits, so `0012` finds `scan0012`."""
    if text.isascii() and "'" not in text and "`" not in text:
        return " ".join(_ASCII_WORD.findall(text.lower()))  # the usual case, with nothing to fold
    return " ".join(_spellings(text))


def as_phrase(term: str) -> str | None:
    """Return an FTS5 query for what begins like `term`.

    Of the term it holds only words, never syntax.
    """
    # Every other word begins with any one letter or digit, so that is no prefix.
    phrases = [
        f'"{words}"' + ("*" if len(words.rpartition(" ")[2]) > 1 else "")
        for words in _spellings(term)
        if words
    ]
    return f"({' OR '.join(phrases)})" if phrases else None


def as_trigrams(pattern: str) -> str:
    """Return an FTS5 query for the trigrams that every match of a glob must have."""
    runs = re.split(r"\[[!^]?\]?[^\]]*\]|[*?]", fold_name(pattern))
    trigrams = {run[start : start + 3] for run in runs for start in range(len(run) - 2)}
    return " ".join('"{}"'.format(trigram.replace('"', '""')) for trigram in sorted(trigrams)[:50])
