"""Prints constraints.txt: the installed version of each library that the tests need."""

import sys
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def needed(name: str, extras: frozenset[str], seen: set[tuple[str, frozenset[str]]]) -> set[str]:
    """Return the distributions that `name` needs with these extras, and those that they need."""
    found = set()
    for requirement in map(Requirement, metadata.requires(name) or ()):
        marker, key = requirement.marker, (requirement.name, frozenset(requirement.extras))
        applies = not marker or any(marker.evaluate({"extra": each}) for each in {"", *extras})
        if applies and key not in seen:
            seen.add(key)
            found |= {str(canonicalize_name(requirement.name)), *needed(*key, seen)}
    return found


if __name__ == "__main__":
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    print("# The libraries for development. `make constraints` writes this file.")
    print("# Another Python may lack these versions, and gets the newest that it can have.")
    for library in sorted(needed("bagit-filestore", frozenset({"test"}), set())):
        print(f'{library}=={metadata.version(library)}; python_version == "{python}"')
