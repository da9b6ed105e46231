"""Which object a Fedora binary belongs to, and in which role.

The object follows from the path alone, so a live migration, a backup and an old link agree.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import count
from urllib.parse import quote, unquote

from filestore.address import DEPTH, address_of, address_of_name, id_at, is_address
from filestore.names import ORIGINAL

ROLE_TYPES = {
    ORIGINAL: "http://pcdm.org/use#OriginalFile",
    "thumbnail": "http://pcdm.org/use#ThumbnailImage",
    "extracted_text": "http://pcdm.org/use#ExtractedText",
}
_SUFIA_6 = {
    "content": ORIGINAL,
    "thumbnail": "thumbnail",
    "full_text": "extracted_text",
    "characterization": "characterization",
}
_MINTED = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def split_at_root(path: str) -> tuple[str, str]:
    """The path of Fedora's REST root, and what follows it."""
    match = re.match(r"(.*?/rest)(?:/|$)(.*)", path, re.DOTALL)
    return (match[1], match[2]) if match else ("", path.lstrip("/"))


def key_of(path: str) -> str:
    """What stays the same of a path when Fedora moves to another host or context."""
    return unquote(split_at_root(path)[1])


def home_of(base: str, object_id: str) -> str:
    """Where the FileSet with this id lies."""
    return f"{base}/{quote(address_of_name(_name_in_fedora(object_id)), safe='/=,')}"


def _name_in_fedora(object_id: str) -> str:
    """The pairtree name, with more escapes: Fedora 4 reads `+` as a space, and refuses others."""
    name = address_of(object_id).rpartition("/")[2].replace("+", ":")
    return re.sub(r"[:#%\[\]{}]", lambda match: f"^{ord(match[0]):02x}", name)


def pairtree_id(path: str) -> str | None:
    """The id, if `path` ends in a pair-tree address such as ht/72/2h/86/ht722h861h."""
    pieces = [unquote(piece) for piece in path.split("/")[-DEPTH:]]
    if len(pieces) < DEPTH or any("/" in piece for piece in pieces):
        return None
    if not is_address("/".join(pieces).replace(".", ",")):
        return None
    name, spelled = pieces[-1], id_at(pieces[-1])
    return spelled if spelled and spelled.strip() and _name_in_fedora(spelled) == name else name


def owner_of(binary: str) -> str:
    """The path of the resource that a binary belongs to: its FileSet, or else itself."""
    pieces = binary.split("/")
    root = split_at_root(binary)[0]
    parents = ["/".join(pieces[:end]) for end in range(len(pieces) - 1, root.count("/") + 1, -1)]
    if pairtree_id(binary):
        # Fedora 4 gives a pair tree to what is POSTed, even inside a FileSet's `files`.
        parents = parents[DEPTH - 1 :]
        return parents[1] if len(parents) > 1 and parents[0].endswith("/files") else binary
    is_in_files = len(parents) > 1 and pieces[-2] == "files"
    if parents and pairtree_id(parents[0]):
        return parents[0]
    if is_in_files and (pairtree_id(parents[1]) or _MINTED.fullmatch(pieces[-1])):
        return parents[1]
    return parents[0] if parents and pieces[-1] in _SUFIA_6 else binary


def id_of(owner: str) -> str:
    """A FileSet's own id; for anything else, its path below the REST root."""
    return pairtree_id(owner) or key_of(owner)


def assign_roles(
    owner: str, types: Mapping[str, Collection[str]], known: Mapping[str, str]
) -> dict[str, str]:
    """A distinct role for each binary's path. Those in `known`, by key, keep the one they have."""
    roles = {path: known[key_of(path)] for path in types if key_of(path) in known}
    wished = {path: _natural_role(owner, path, types[path]) for path in sorted(types)}
    if len(wished) == 1:
        wished = {path: role or ORIGINAL for path, role in wished.items()}
    for path, wish in wished.items():
        if path not in roles:
            wish = wish or _role_from_name(path)
            roles[path] = next(role for role in _variants(wish) if role not in roles.values())
    return roles


def _natural_role(owner: str, path: str, types: Collection[str]) -> str | None:
    if path == owner:
        return ORIGINAL
    name = path.rpartition("/")[2]
    for role, uri in ROLE_TYPES.items():
        if uri in types:
            return role
    if path == f"{owner}/{name}" and name in _SUFIA_6:
        return _SUFIA_6[name]
    for uri in sorted(types):
        if uri.startswith("http://pcdm.org/use#"):
            return _role_from_name(
                re.sub(r"(?<=[a-z])(?=[A-Z])", "_", uri.partition("#")[2]).lower()
            )
    return (
        _role_from_name(path)
        if path == f"{owner}/files/{name}" and not _MINTED.fullmatch(name)
        else None
    )


def _role_from_name(path: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", unquote(path.rpartition("/")[2]))
    return name.lstrip("_.-")[:90] or "file"


def _variants(role: str) -> Iterator[str]:
    yield role
    yield from (f"{role}-{number}" for number in count(2))
