"""JSON that a person typed or pasted. A fault is named with its line and its cause."""

import json
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from filestore import limits
from filestore.errors import InputError
from filestore.text import as_text, reading, refuse_undecoded

# Indentation and escapes may make a file this many times as long as what it holds.
_LAYOUT = 4
_QUOTES = "has text that is not in straight double quotes. Put it in those"
# By what stands where the parser stopped.
_CAUSES = {
    "```|~~~": "has a code fence. Remove it",
    r"//|/\*|#|<!--": "has a comment, which JSON does not allow. Remove it",
    "['\u2018\u2019\u201c\u201d\u201e]": _QUOTES,
    "True|False|None|NULL|TRUE|FALSE": "has a word that JSON spells true, false or null",
    "[\u00a0\u200b\u202f\u3000]": "has a no-break or invisible space. Type a plain one",
    r"\\rtf": "is rich text. Save it as plain text",
    r",\s*[\]}]": "has a comma with nothing after it. Remove it",
    r"\Z": "breaks off before its closing bracket. Check that the file is whole",
}


def read_json_object(path: str, limit: limits.Limit) -> dict[str, Any]:
    """Return the JSON object in a user's file. Raise InputError if any of it would be lost."""
    text = _read(path, limit)
    if not text.strip():
        raise InputError(f"{path} is empty. Write a JSON object in it, or {{}} for nothing.")
    try:
        value = json.loads(
            text, object_pairs_hook=_without_repeats, parse_constant=_no_number, parse_float=_exact
        )
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno},"
        raise InputError(f"{where} is not JSON: it {_cause_of(error)}.") from error
    except RecursionError:
        limits.METADATA_DEPTH.check(len(text), f"The nesting of {path}")
        raise
    except ValueError as error:
        raise InputError(
            f"{path} cannot be taken as it is: {error}. Fix that and retry."
        ) from error
    if not isinstance(value, dict):
        raise InputError(f"{path} must be a JSON object, which begins with {{. Put it in one.")
    return value


def _read(path: str, limit: limits.Limit) -> str:
    most = _LAYOUT * limit.in_force
    with reading(path) as raw, as_text(raw) as file:
        text = file.read(most + 1)
    layout = sum(map(text.count, " \t\n")) + 5 * text.count("\\u")
    limit.check(len(text) if len(text) > most else len(text) - layout, path)
    refuse_undecoded(text, path)
    return text.lstrip("\ufeff").rstrip("\x1a\n")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the pairs as a dictionary. Raise ValueError if a name is repeated."""
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise ValueError(f"{name[:100]!r} is given twice, and one of its values would be lost")
        values[name] = value
    return values


def _exact(text: str) -> float:
    """Parse a JSON number. Raise ValueError if a float cannot hold it."""
    number = float(text)
    with suppress(ArithmeticError):  # an exponent that even a Decimal cannot hold
        # Many programs write a float with 17 digits, as 0.10000000000000001.
        if Decimal(text) in (Decimal(repr(number)), Decimal(f"{number:.17g}"), Decimal(number)):
            return number
    raise ValueError(f"the number {text[:60]} would become {number}, unless it is put in quotes")


def _no_number(word: str) -> None:
    raise ValueError(f"JSON has no {word}")


def _cause_of(error: json.JSONDecodeError) -> str:
    """Return what is wrong and how to fix it, to finish the sentence "It ..."."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if before.endswith(",") and rest[:1] in ("]", "}"):
        rest = f",{rest[0]}"
    if error.msg.startswith("Invalid \\"):
        return "has a lone backslash. Write it twice"
    if error.msg.startswith("Invalid control"):
        return "has a line break or a tab inside quotes. Close them, or write \\n or \\t"
    for sign, cause in _CAUSES.items():
        if re.match(sign, rest):
            return cause
    if error.msg == "Extra data":
        return "goes on after the JSON has ended. Keep one object, and nothing else"
    if not before:
        return "has something before the object. Keep only the object, which begins with {"
    if rest[:1].isalpha() and "delimiter" not in error.msg:
        return _QUOTES
    return f"goes wrong at column {error.colno} ({error.msg.lower()}). Fix that and retry"
