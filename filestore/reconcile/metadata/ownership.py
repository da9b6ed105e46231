"""Which object keeps a resource's RDF.

Most resources are objects of their own. Two kinds are kept with another: the parts inside a
resource, and the permissions, embargo or lease that a resource points to.
"""

from collections.abc import Iterator

from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import FEDORA, LDP
from filestore.reconcile.metadata.repository import Repository
from filestore.reconcile.metadata.resources import ACL, HYDRA_ACL, ORE, Resource
from filestore.store.address import DEPTH

POINTERS = (f"{ACL}accessControl", f"{HYDRA_ACL}hasEmbargo", f"{HYDRA_ACL}hasLease")
_PART_TYPES = (f"{LDP}DirectContainer", f"{LDP}IndirectContainer", f"{ORE}Proxy")


def _may_be_a_part(resource: Resource) -> bool:
    is_permission = bool(resource.terms(f"{ACL}mode"))
    is_known_by_name = resource.path.name in ("files", "list_source")
    is_part = is_permission or is_known_by_name or resource.is_a(*_PART_TYPES)
    return is_part and not resource.is_binary


def _can_have_parts(repository: Repository, resource: Resource) -> bool:
    """Whether the resources inside this one may be kept with it.

    A base container, which says nothing of itself, would otherwise take in a repository.
    """
    is_described = resource.users_triples or resource.path.name == "files"
    is_minted = layout.pairtree_id(resource.path)
    return resource.path.is_inside(repository.base) and bool(is_described or is_minted)


def is_pointed_at_kind(resource: Resource) -> bool:
    """Whether it is a list of permissions, an embargo or a lease, which a work points to."""
    return resource.model.rpartition(":")[2] in ("AccessControl", "Embargo", "Lease")


def _parent(repository: Repository, path: FedoraPath) -> Resource | None:
    """Return the resource around `path`, past pair-tree nodes or the gaps that Fedora 6 leaves."""
    parent = FedoraPath(path.names[:-DEPTH]) if layout.pairtree_id(path) else path.parent
    while parent.is_inside(repository.base):
        resource = repository.read(parent)
        if resource and not resource.is_a(f"{FEDORA}Pairtree"):
            return resource
        parent = parent.parent
    return None


def keeper_of(repository: Repository, resource: Resource) -> Resource:
    """Return the first of `keepers_of`."""
    return next(keepers_of(repository, resource))


def keepers_of(repository: Repository, resource: Resource) -> Iterator[Resource]:
    """Yield each resource whose object keeps this one. What nothing points to keeps itself."""
    if _may_be_a_part(resource):
        parent = _parent(repository, resource.path)
        if parent and _can_have_parts(repository, parent):
            yield from keepers_of(repository, parent)
            return
    is_pointed_at = False
    if is_pointed_at_kind(resource):
        for path in repository.referrers(resource.path):
            other = repository.read(path) if path.is_inside(repository.base) else None
            if not other or is_pointed_at_kind(other) or _may_be_a_part(other):
                continue
            if not other.is_binary and resource.path in _pointed_at(other):
                is_pointed_at = True
                yield other
    if not is_pointed_at:
        yield resource


def _pointed_at(resource: Resource) -> list[FedoraPath]:
    return [path for pointer in POINTERS for path in resource.linked_paths(pointer)]


def gather(repository: Repository, keeper: Resource) -> list[Resource]:
    """Return all the resources that one object keeps, the keeper first."""
    by_path = {part.path: part for part in _with_parts(repository, keeper, keeper.path)}
    for path in _pointed_at(keeper):
        if path not in by_path and (pointed := repository.read(path)):
            by_path |= {part.path: part for part in _with_parts(repository, pointed, keeper.path)}
    return [keeper, *(by_path[path] for path in sorted(by_path) if path != keeper.path)]


def _with_parts(
    repository: Repository, resource: Resource, owner: FedoraPath
) -> Iterator[Resource]:
    """Yield a resource, its access list, and all inside it that `owner`'s object keeps."""
    yield resource
    if acl := repository.own_acl(resource.path):
        yield acl
    if resource.is_binary or resource.path == repository.base:
        return
    has_parts = _can_have_parts(repository, resource)
    for path in repository.children(resource.path):
        is_owners = layout.owner_of(path) == owner
        if not (has_parts or is_owners or path.name == "files"):
            continue
        child = repository.read(path)
        if not child:
            continue
        is_kept = is_owners if child.is_binary else _is_taken(child, has_parts=has_parts)
        if is_kept:
            yield from _with_parts(repository, child, owner)


def _is_taken(child: Resource, *, has_parts: bool) -> bool:
    """Whether a child container is kept with its parent.

    `files` always is, since its binaries belong to the resource around it.
    """
    return child.path.name == "files" or (has_parts and _may_be_a_part(child))
