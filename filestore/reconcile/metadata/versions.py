"""The version that brings an object's RDF up to date, if it is not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from filestore.codes import Note
from filestore.errors import ConflictError
from filestore.fedora import layout, rdf
from filestore.fedora.paths import FedoraPath
from filestore.reconcile.links import FileRef, came_from, resolve_link, type_in
from filestore.reconcile.metadata import records, summary
from filestore.reconcile.metadata.ownership import gather, keeper_of
from filestore.reconcile.metadata.repository import Repository
from filestore.reconcile.metadata.resources import DIGEST, MIME_TYPE, SIZE, Resource
from filestore.reconcile.tenants import holds_objects, tenancy_of
from filestore.store.edits import Edit
from filestore.store.objects import StoredObject

_LONG = "<http://www.w3.org/2001/XMLSchema#long>"
_URNS = {"sha1": "sha1", "md5": "md5", "sha256": "sha256", "sha512": "sha-512"}


@dataclass(frozen=True)
class Gathered:
    """What a repository holds of one object. It can be sent to another process."""

    system: str
    base: FedoraPath
    resources: Sequence[Resource]

    def as_if_held(self, stored: StoredObject) -> list[Resource]:
        """Return the resources, with each linked binary's true type, size and checksum."""
        return [
            _as_if_held(resource, resolve_link(stored, resource.external_url))
            for resource in self.resources
        ]

    def plan(
        self, stored: StoredObject, *, completes_summary: bool = False
    ) -> tuple[Edit | None, list[Note]]:
        """Return the edit that keeps this RDF, if the object lacks it; and any oddities in it.

        With `completes_summary`, also if it lacks a field that release 1.1 did not read out.
        """
        keeper, head = self.resources[0], stored.head()
        self.refuse_anothers_id(stored)
        resources = self.as_if_held(stored)
        id_of = tenancy_of(stored.root_path).id_of
        members, notes = summary.members_of(resources, id_of)
        kept = records.newest_record(stored)
        is_kept = kept and records.substance(kept.resources) == records.substance(resources)
        before, summarised = (
            head.version.metadata if head else {},
            summary.metadata_of(resources, id_of),
        )
        is_incomplete = completes_summary and any(
            key not in before for key in summary.NEW_KEYS & summarised.keys()
        )
        if kept and is_kept and not is_incomplete and not records.is_outdated(stored, kept):
            return None, notes
        others = {key: value for key, value in before.items() if key not in summary.KEYS}
        # Nothing else says which binary a deposit of the adapter's stands for.
        links = {
            resource.path: resolve_link(stored, resource.external_url)
            for resource in self.resources
        }
        roles = {path.key: file_ref.file.role for path, file_ref in links.items() if file_ref}
        source = {"system": self.system, "uri": keeper.uri, "base": self.base.key, "roles": roles}
        dates = {
            resource.path.key: resource.described for resource in resources if resource.described
        }
        edit = Edit(
            metadata=others | summarised,
            members=members,
            message=f"Metadata from {self.system}",
            source=source | ({"described": dates} if dates else {}),
            tag_files={records.RECORD: records.write(resources)},
            even_if_unchanged=True,
        )
        return edit, notes

    def refuse_anothers_id(self, stored: StoredObject) -> None:
        """Raise ConflictError if the object came from a namesake in another container."""
        path, key = self.resources[0].path, came_from(stored)
        if key is not None and key != path.key and layout.owner_of(path.root / key) != path:
            raise ConflictError(
                f"The store's object with this id came from {key}, not from {path}."
                " Set FEDORA_URL to Fedora's REST root, so that one store serves both.",
                "id-in-use",
            )


def gathered_at(repository: Repository, path: FedoraPath, *, has_binaries: bool) -> Gathered | None:
    """Read the RDF that the object at `path` should keep.

    Returns None if there is nothing to keep, or if another resource's object keeps it.
    """
    resource = repository.read(path) if path.key else None
    if not resource or (resource.is_binary and not has_binaries):
        return None
    if not has_binaries and resource.is_a(f"{rdf.FEDORA}Pairtree"):
        return None
    if not has_binaries and keeper_of(repository, resource) is not resource:
        return None
    resources = gather(repository, resource)
    if (
        holds_objects(repository.base, path)
        and not has_binaries
        and len(resources) == 1
        and not resource.users_triples
    ):
        return None
    if not has_binaries and any(part.is_binary for part in resources):
        return None  # its binaries lead to it too, and their states come first
    return Gathered(repository.name, repository.base, resources)


def _as_if_held(binary: Resource, file_ref: FileRef | None) -> Resource:
    """Return a binary with its file's type, size and checksum, which relinking never changes."""
    if not file_ref:
        return binary
    file, changed = file_ref.file, type_in(binary.external_url)
    known = {**file.digests, "sha256": file.sha256}
    listed = (file.origin or {}).get("checksums") or list(file.digests) or ["sha256"]
    urns = [f"<urn:{_URNS[name]}:{known[name]}>" for name in listed if name in known]
    restated = binary.having(SIZE, [f'"{file.size}"^^{_LONG}']).having(DIGEST, urns)
    if any(
        listed_type.startswith("message/external-body") for listed_type in binary.values(MIME_TYPE)
    ):
        mime_type = re.sub(r"\s*;\s*", ";", file.mime_type) if changed is None else changed
        restated = restated.having(MIME_TYPE, [rdf.literal(mime_type)] if mime_type else [])
    return replace(restated, external_url=None)
