"""Finding the objects that a write to Fedora concerns.

A binary's object follows from its path. RDF may be kept elsewhere: a permission is kept with the
work that points to its list, and that can change.
"""

from collections.abc import Iterator
from contextlib import suppress

from filestore.errors import NotFoundError
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.states import Resource
from filestore.reconcile.comparison import Comparison
from filestore.reconcile.linked_object import Halves, LinkedObject
from filestore.reconcile.links import GATEWAY
from filestore.reconcile.marks import CHANGE, Mark, Write
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.ownership import keepers_of
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.observation import Observation
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.staging import staging_in


def objects_keeping(halves: Halves, path: FedoraPath) -> list[LinkedObject]:
    """Return the objects that keep the RDF of the resource at `path`. None do if it is absent."""
    if not _is_kept(halves, path):
        return []
    by_path = halves.at(layout.owner_of(path))
    version = records.version_with_record(by_path.stored) if by_path else None
    if by_path and version and (path == by_path.owner or path.key in version.source["roles"]):
        return [by_path]  # the commonest writes, which need no call to Fedora
    return _keepers_by_asking(halves, path)


def _is_kept(halves: Halves, path: FedoraPath) -> bool:
    base = halves.fedora.base
    return bool(path.key) and (path == base or path.is_inside(base))


def objects_inside(halves: Halves, container: FedoraPath) -> Iterator[LinkedObject]:
    """Yield each stored or dirty object below a container. One may come more than once."""
    for resource in resources_from(halves, container):
        linked = halves.at(layout.owner_of(resource.path) if resource.is_binary else resource.path)
        if linked and (linked.head() or linked.mark()):
            yield linked


def resources_from(halves: Halves, path: FedoraPath) -> Iterator[Resource]:
    """Yield a resource and all that lie below it, parents first."""
    with suppress(NotFoundError):
        resource = halves.fedora.look(path)
        yield resource
        if resource.is_binary:
            return
        for child in halves.fedora.children(path, patience=20):
            yield from resources_from(halves, child)


def hand_on(
    linked: LinkedObject, observation: Observation, comparison: Comparison, mark: Mark
) -> None:
    """Mark the objects that keep what was written here, or what this object kept until now."""
    if not mark.has_changes:
        return  # a run comes to every resource by itself
    root, rdf = linked.owner.root, observation.rdf
    keys = {write.key for write in mark.writes if write.kind == CHANGE}
    keys |= {path.key for path in comparison.departed}
    if not observation.exists and (record := records.newest_record(linked.stored)):
        keys |= {resource.path.key for resource in record.resources}
    if rdf:
        keys -= {resource.path.key for resource in rdf.resources}
    for path in sorted({(root / key).resource for key in keys}):
        if observation.exists or not (path == linked.owner or path.is_inside(linked.owner)):
            for other in _keepers_by_asking(linked.halves, path):
                if other.owner != linked.owner:
                    other.mark_dirty(Write(CHANGE, path.key, author=mark.author))


def _keepers_by_asking(halves: Halves, path: FedoraPath) -> list[LinkedObject]:
    repository = LiveRepository(halves.fedora)
    resource = repository.read(path) if _is_kept(halves, path) else None
    if not resource:
        return []
    if resource.is_binary:
        owners = [layout.owner_of(path)]
    else:
        owners = [keeper.path for keeper in keepers_of(repository, resource)]
    return list(filter(None, map(halves.at, dict.fromkeys(owners))))


def retire_absorbed(linked: LinkedObject, observation: Observation) -> None:
    """Withdraw the object that a permission list or embargo had before this one pointed to it.

    It would no longer be brought up to date, and a rebuild might believe it.
    """
    if not observation.rdf:
        return
    for resource in observation.rdf.resources[1:]:
        other = None if resource.path.is_inside(linked.owner) else linked.halves.at(resource.path)
        head = other.head() if other else None
        if other and head and not head.withdrawn and not head.files:
            source = {**GATEWAY, "kept_with": linked.id}
            edit = Edit(metadata={}, withdraw=True, message=f"Kept with {linked.id}", source=source)
            with staging_in(linked.root) as staging:
                commit(staging, other.stored, other.id, [edit])
