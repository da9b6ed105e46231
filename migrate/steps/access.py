"""Noticing a file that the application restricts, and that our host would give to anyone."""

from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.reconcile.relinking.survey import Ghost
from migrate.job import LiveObject
from migrate.results.outcomes import Note

_ACL = "http://www.w3.org/ns/auth/acl#"
_EMBARGOES = ("#hasEmbargo", "#hasLease", "#embargoReleaseDate", "#leaseExpirationDate")


def exposure(item: LiveObject) -> list[Note]:
    """Return a note if the object is restricted in Fedora, and our host is open to anyone."""
    if not item.job.is_host_open or item.owner.is_binary:
        return []
    if isinstance(item.owner, Ghost):
        return []  # it has no description, and so no restriction
    what = _restriction(item.job.fedora, item.owner.path)
    message = f"{item.owner.path} has {what}, but {item.job.settings.host} serves it to anyone"
    return [("exposed", message)] if what else []


def _restriction(fedora: Fedora, path: FedoraPath) -> str | None:
    """Say what restricts a resource, if anything does."""
    restriction = None
    # In Sufia 6 it is the permission that points to the file.
    for subject, predicate, _ in rdf.triples(fedora.description(path, with_inbound=True)):
        is_subject = FedoraPath.listed(subject) == path
        if is_subject and predicate.endswith(_EMBARGOES):
            return "an embargo or a lease"
        if predicate == (f"{_ACL}accessControl" if is_subject else f"{_ACL}accessTo"):
            restriction = "permissions"
    return restriction
