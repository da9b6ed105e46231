"""The version that brings an object's RDF up to date, if it is not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from filestore.errors import ConflictError
from filestore.fedora import layout, rdf
from filestore.fedora.paths import FedoraPath
from filestore.linking.links import Link, came_from, follow, type_in
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject
from migrate.metadata import records, summary
from migrate.metadata.belonging import gather, keeper_of
from migrate.metadata.repository import Repository
from migrate.metadata.resources import DIGEST, MIME_TYPE, SIZE, Resource
from migrate.outcomes import Note
from migrate.sources.contract import PlannedVersion

_LONG = "<http://www.w3.org/2001/XMLSchema#long>"
_URNS = {"sha1": "sha1", "md5": "md5", "sha256": "sha256", "sha512": "sha-512"}


@dataclass(frozen=True)
class Gathered:
    """What a repository holds of one object. It can be sent to another process."""

    system: str
    base: FedoraPath
    resources: Sequence[Resource]

    def plan(self, stored: StoredObject) -> tuple[list[PlannedVersion], list[Note]]:
        keeper, head = self.resources[0], stored.head()
        self._refuse_anothers_id(stored)
        links = {each.path: follow(stored, each.external_url) for each in self.resources}
        resources = [_as_if_held(each, links[each.path]) for each in self.resources]
        members, notes = summary.members_of(resources)
        kept = records.newest_record(stored)
        is_kept = kept and records.substance(kept.resources) == records.substance(resources)
        if is_kept and head and not head.version.withdrawn:
            return [], notes
        before = head.version.metadata if head else {}
        others = {key: value for key, value in before.items() if key not in summary.KEYS}
        # Nothing else says which binary a deposit of the adapter's stands for.
        roles = {path.key: link.file.role for path, link in links.items() if link}
        edit = Edit(
            metadata=others | summary.metadata_of(resources),
            members=members,
            message=f"Metadata from {self.system}",
            source={
                "system": self.system,
                "uri": keeper.uri,
                "base": self.base.key,
                "roles": roles,
            },
            tag_files={records.RECORD: records.write(resources)},
        )
        return [PlannedVersion(edit)], notes

    def _refuse_anothers_id(self, stored: StoredObject) -> None:
        path, key = self.resources[0].path, came_from(stored)
        if key is not None and key != path.key and layout.owner_of(path.root / key) != path:
            raise ConflictError(
                f"The store's object with this id came from {key}, not from {path}."
                " Migrate each container into a store of its own.",
                "id-in-use",
            )


def gathered_at(repository: Repository, path: FedoraPath, has_binaries: bool) -> Gathered | None:
    """None if there is nothing to keep, or if another resource's object keeps it."""
    resource = repository.read(path) if path.key else None
    if not resource or (resource.is_binary and not has_binaries):
        return None
    if not has_binaries and keeper_of(repository, resource) is not resource:
        return None
    resources = gather(repository, resource)
    if path == repository.base and len(resources) == 1 and not resource.users_triples:
        return None
    if not has_binaries and any(each.is_binary for each in resources):
        return None  # its binaries lead to it too, and their states come first
    return Gathered(repository.name, repository.base, resources)


def _as_if_held(binary: Resource, link: Link | None) -> Resource:
    """With the true type, size and checksum, so that relinking changes nothing here."""
    if not link:
        return binary
    file, changed = link.file, type_in(binary.external_url)
    known = {**file.digests, "sha256": file.sha256}
    listed = (file.origin or {}).get("checksums") or list(file.digests) or ["sha256"]
    urns = [f"<urn:{_URNS[name]}:{known[name]}>" for name in listed if name in known]
    true = binary.having(SIZE, [f'"{file.size}"^^{_LONG}']).having(DIGEST, urns)
    if any(each.startswith("message/external-body") for each in binary.values(MIME_TYPE)):
        mime_type = re.sub(r"\s*;\s*", ";", file.mime_type) if changed is None else changed
        true = true.having(MIME_TYPE, [rdf.literal(mime_type)] if mime_type else [])
    return replace(true, external_url=None)
