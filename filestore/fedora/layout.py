"""Which object a Fedora binary belongs to, and in which role.

The object follows from the path alone, so a live migration, a backup and an old link agree.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import count

from filestore.bag.names import ORIGINAL
from filestore.fedora.paths import FedoraPath
from filestore.store.address import DEPTH, address_of, address_of_name, id_at, is_address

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


def home_of(base: FedoraPath, object_id: str) -> FedoraPath:
    """Return the path in Fedora of the FileSet with this id."""
    return base / address_of_name(_name_in_fedora(object_id))


def _name_in_fedora(object_id: str) -> str:
    """Return the pair-tree name, with more escapes.

    Fedora 4 reads `+` as a space, and refuses some other characters.
    """
    name = address_of(object_id).rpartition("/")[2].replace("+", ":")
    return re.sub(r"[:#%\[\]{}]", lambda match: f"^{ord(match[0]):02x}", name)


def pairtree_id(path: FedoraPath) -> str | None:
    """Return the id, if `path` ends in a pair-tree address such as ht/72/2h/86/ht722h861h."""
    if not is_address("/".join(path.names[-DEPTH:]).replace(".", ",")):
        return None
    name, spelled = path.name, id_at(path.name)
    return spelled if spelled and spelled.strip() and _name_in_fedora(spelled) == name else name


@lru_cache(256)
def owner_of(binary: FedoraPath) -> FedoraPath:
    """Return the resource that a binary belongs to: its FileSet, or else itself."""
    ends = range(len(binary.names) - 1, len(binary.root.names), -1)
    parents = [FedoraPath(binary.names[:end]) for end in ends]
    if pairtree_id(binary):
        # Fedora 4 gives a pair tree to what is POSTed, even inside a FileSet's `files`.
        parents = parents[DEPTH - 1 :]
        return parents[1] if len(parents) > 1 and parents[0].name == "files" else binary
    is_in_files = len(parents) > 1 and parents[0].name == "files"
    if parents and pairtree_id(parents[0]):
        return parents[0]
    if is_in_files and (pairtree_id(parents[1]) or _MINTED.fullmatch(binary.name)):
        return parents[1]
    return parents[0] if parents and binary.name in _SUFIA_6 else binary


def id_of(owner: FedoraPath) -> str:
    """Return an owner's id: a FileSet's own, or for anything else its path below the REST root."""
    return pairtree_id(owner) or owner.key


def assign_roles(
    owner: FedoraPath, types: Mapping[FedoraPath, Collection[str]], known: Mapping[str, str]
) -> dict[FedoraPath, str]:
    """Return a distinct role for each binary. Those in `known`, by key, keep the one they have."""
    roles = {path: known[path.key] for path in types if path.key in known}
    for path in sorted(types.keys() - roles.keys()):
        preferred = natural_role(owner, path, types[path])
        preferred = preferred or (ORIGINAL if len(types) == 1 else role_from_name(path))
        roles[path] = next(role for role in variants(preferred) if role not in roles.values())
    return roles


def natural_role(owner: FedoraPath, path: FedoraPath, types: Collection[str]) -> str | None:
    """Return the role that a binary's RDF types or its place declare, if they declare one."""
    if path == owner:
        return ORIGINAL
    for role, uri in ROLE_TYPES.items():
        if uri in types:
            return role
    if path.parent == owner and path.name in _SUFIA_6:
        return _SUFIA_6[path.name]
    for uri in sorted(types):
        if uri.startswith("http://pcdm.org/use#"):
            words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", uri.partition("#")[2]).lower()
            return role_from_name(FedoraPath.listed(words))
    is_named_by_hand = path.parent == owner / "files" and not _MINTED.fullmatch(path.name)
    return role_from_name(path) if is_named_by_hand else None


def role_from_name(path: FedoraPath) -> str:
    """Return a valid role made from the last name in a path."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", path.name).lstrip("_.-")[:90] or "file"


def variants(role: str) -> Iterator[str]:
    """Yield `role`, then `role-2`, `role-3` and so on without end."""
    yield role
    yield from (f"{role}-{number}" for number in count(2))


def is_minted(path: FedoraPath) -> bool:
    """Whether the last name in a path is a UUID, as Fedora gives to what is POSTed."""
    return bool(_MINTED.fullmatch(path.name))
