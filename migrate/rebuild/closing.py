"""Closing an object to the public, where its bag may have older rights than Fedora had."""

from dataclasses import replace

from filestore.fedora.paths import FedoraPath
from filestore.reconcile import marks
from filestore.reconcile.metadata import records
from filestore.reconcile.metadata.ntriples import Triple, value_of
from filestore.reconcile.metadata.resources import ACL, Resource
from filestore.store.objects import StoredObject
from filestore.store.root import Root

_AGENTS = (f"<{ACL}agent>", f"<{ACL}agentClass>")
# Everyone, and everyone who has an account, as Samvera and as WebAC name them.
_THE_PUBLIC = (
    "http://projecthydra.org/ns/auth/group#public",
    "http://projecthydra.org/ns/auth/group#registered",
    "http://xmlns.com/foaf/0.1/Agent",
    f"{ACL}AuthenticatedAgent",
)


def why_behind(root: Root, stored: StoredObject) -> str | None:
    """Say why an object's RDF may be older than Fedora's was, if there is any sign of that."""
    if marks.read(root, stored.address).has_changes:
        return "It was written in Fedora, and its bag had not caught up"
    return why_outdated(stored)


def why_outdated(stored: StoredObject) -> str | None:
    """Say why an object's RDF may be out of date, by what its own later versions show."""
    record = records.newest_record(stored)
    if record and records.is_outdated(stored, record):
        return f"Its metadata is from {record.version.created}, and it has changed since"
    return None


def public_grants(resource: Resource) -> set[Triple]:
    """Return the triples by which a permission or an access list lets the public in."""
    return {
        triple
        for triple in resource.triples
        if triple.predicate in _AGENTS and value_of(triple.object) in _THE_PUBLIC
    }


def targets_of_grants(resource: Resource) -> list[FedoraPath]:
    """Return the resources that a permission opens to the public."""
    rules = {value_of(grant.subject) for grant in public_grants(resource)}
    return [path for rule in rules for path in resource.linked_paths(f"{ACL}accessTo", rule)]


def without_public_grants(resource: Resource) -> Resource | None:
    """Return a resource without its public grants. None if it is a permission and nothing else.

    An access list of Fedora 6 stays even if it is empty, or else its parent's would apply.
    """
    grants = public_grants(resource)
    remainder = replace(resource, triples=resource.triples - grants)
    has_agents = any(triple.predicate in _AGENTS for triple in remainder.triples)
    return remainder if not grants or has_agents or resource.path.name == "fcr:acl" else None
