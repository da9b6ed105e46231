"""File names, which ActiveFedora percent-encodes before it gives them to Fedora."""

import re
from urllib.parse import quote, unquote

# An encoder leaves no space or foreign letter as it is, and escapes no ASCII letter or digit.
_ENCODED = re.compile(r"(?:[!-$&-~]|%(?!3\d|[46][1-9A-F]|[57][\dA])[\dA-F]{2})*", re.ASCII)


def true_name(filename: str) -> str:
    """Return the name that the user gave. One that no encoder could have made is left as it is."""
    try:
        return unquote(filename, errors="strict") if _ENCODED.fullmatch(filename) else filename
    except UnicodeDecodeError:
        return filename


def name_for_fedora(name: str) -> str:
    """Return the name to give Fedora: as it is, unless `true_name` would then decode it."""
    return name if true_name(name) == name else quote(name, errors="replace")
