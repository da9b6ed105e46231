"""An object's `metadata` and `members`, from its RDF. The RDF remains the record."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from filestore import times
from filestore.codes import Note
from filestore.fedora import layout
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP
from filestore.reconcile.metadata.ntriples import value_of
from filestore.reconcile.metadata.resources import ACL, HYDRA_ACL, ORE, Resource, root_of

#: Gives the id that a resource's object has in the store.
IdOf = Callable[[FedoraPath], str]
#: The keys that release 1.1 did not set.
NEW_KEYS = frozenset({"contributor", "description", "subject"})
#: The keys that a later run sets anew. Any other in an object's metadata is left as it is.
KEYS = (
    *("title", "creator", "contributor", "description", "subject", "model"),
    *("access", "embargo_until", "lease_until", "member_of"),
)
_TERMS, _ELEMENTS = "http://purl.org/dc/terms/", "http://purl.org/dc/elements/1.1/"
_PCDM, _IANA = "http://pcdm.org/models#", "http://www.iana.org/assignments/relation/"
_FOAF, _SCHEMA = "http://xmlns.com/foaf/0.1/", "http://schema.org/"
# What a person, a subject or any other resource is called, best first.
_NAMES = (
    *(f"{_TERMS}title", f"{_ELEMENTS}title", "http://www.w3.org/2000/01/rdf-schema#label"),
    *(f"{_FOAF}name", f"{_SCHEMA}name", "http://www.w3.org/2004/02/skos/core#prefLabel"),
    "http://www.loc.gov/mads/rdf/v1#authoritativeLabel",
)
_NAME_PARTS = (
    *(f"{_FOAF}givenName", f"{_FOAF}firstName", f"{_SCHEMA}givenName"),
    *(f"{_FOAF}familyName", f"{_FOAF}lastName", f"{_SCHEMA}familyName"),
)
_DESCRIPTIVE = {
    "creator": (f"{_ELEMENTS}creator", f"{_TERMS}creator"),
    "contributor": (f"{_ELEMENTS}contributor", f"{_TERMS}contributor"),
    "description": (f"{_ELEMENTS}description", f"{_TERMS}description", f"{_TERMS}abstract"),
    "subject": (f"{_ELEMENTS}subject", f"{_TERMS}subject", f"{_SCHEMA}keywords"),
}
_EVERYONE = ("http://projecthydra.org/ns/auth/group#public", "http://xmlns.com/foaf/0.1/Agent")


def metadata_of(resources: Sequence[Resource], id_of: IdOf = layout.id_of) -> dict[str, Any]:
    """Summarise an object's RDF as its metadata. The first resource is the object's own."""
    keeper = resources[0]
    embargo = max(_values(resources, f"{HYDRA_ACL}embargoReleaseDate"), default=None)
    lease = min(_values(resources, f"{HYDRA_ACL}leaseExpirationDate"), default=None)
    is_embargoed = embargo and not _is_past(embargo)
    is_closed = is_embargoed or (lease and _is_past(lease, if_unreadable=True))
    known = {
        **{key: _as_read(resources, predicates) for key, predicates in _DESCRIPTIVE.items()},
        "model": keeper.model,
        "embargo_until": embargo,
        "lease_until": lease,
        "member_of": [id_of(path) for path in _related(resources, f"{_PCDM}memberOf")],
    }
    return {
        "title": next(filter(None, map(keeper.values, _NAMES)), []),
        "access": "public" if _everyone_may_read(resources) and not is_closed else "restricted",
        **{key: value for key, value in known.items() if value},
    }


def _as_read(resources: Sequence[Resource], predicates: Sequence[str]) -> list[str]:
    """Return the keeper's values as a reader wants them: a nested resource by its name."""
    terms = (term for predicate in predicates for term in resources[0].terms(predicate))
    texts = (
        value_of(term) if term.startswith('"') else _name_of(resources, term) for term in terms
    )
    return list(dict.fromkeys(filter(None, texts)))


def _name_of(resources: Sequence[Resource], node: str) -> str:
    """Return a node's name; failing that its id or outside URI, but never Fedora's own URL."""
    literals = {
        triple.predicate[1:-1]: value_of(triple.object)
        for resource in resources
        for triple in sorted(
            statement for statement in resource.triples if statement.subject == node
        )
        if triple.object.startswith('"')
    }
    names = [literals[predicate] for predicate in _NAMES if predicate in literals]
    parts = [literals[predicate] for predicate in _NAME_PARTS if predicate in literals]
    if names or parts:
        return names[0] if names else " ".join(parts)
    if not node.startswith("<"):
        return ""
    uri = value_of(node)
    if not uri.startswith(f"{root_of(resources[0].uri)}/"):
        return uri
    return "" if "#" in uri or "/.well-known/" in uri else layout.id_of(FedoraPath.listed(uri))


def _values(resources: Sequence[Resource], predicate: str) -> Iterator[str]:
    return (value for resource in resources for value in resource.values(predicate))


def _is_past(date: str, *, if_unreadable: bool = False) -> bool:
    try:
        moment = times.to_nanoseconds(date if "T" in date else f"{date[:10]}T00:00:00")
    except ValueError:
        return if_unreadable
    return moment < times.to_nanoseconds(times.now())


def _everyone_may_read(resources: Sequence[Resource]) -> bool:
    """Whether a rule lets the public read the keeper.

    Only a rule that names this resource counts. With no rule, Samvera shows it to no one.
    """
    keeper = resources[0]
    for resource in resources:
        rules = {
            triple.subject[1:-1]
            for triple in resource.triples
            if triple.predicate == f"<{ACL}mode>"
        }
        for rule in rules:
            agents = [
                *resource.values(f"{ACL}agent", rule),
                *resource.values(f"{ACL}agentClass", rule),
            ]
            if (
                any(agent in _EVERYONE for agent in agents)
                and keeper.path in resource.linked_paths(f"{ACL}accessTo", rule)
                and {f"{ACL}Read", f"{ACL}Write"} & {*resource.values(f"{ACL}mode", rule)}
            ):
                return True
    return False


def members_of(
    resources: Sequence[Resource], id_of: IdOf = layout.id_of
) -> tuple[tuple[str, ...], list[Note]]:
    """Return the ids of an object's members, and a note if their order is broken.

    They come in the order of the `list_source`, and then those that it does not reach.
    """
    keeper = resources[0]
    source = next(
        (resource for resource in resources if resource.path == keeper.path / "list_source"), None
    )
    ordered, stranded, problem = _in_order(source) if source else ([], [], None)
    listed = {*ordered, *stranded}
    unordered = (path for path in _related(resources, f"{_PCDM}hasMember") if path not in listed)
    paths = (path for path in (*ordered, *stranded, *unordered) if path != keeper.path)
    message = f"{keeper.path}/list_source {problem}. It is kept as it is; fix it in the application"
    return tuple(map(id_of, paths)), [("broken-order", message)] if problem else []


def _in_order(source: Resource) -> tuple[list[FedoraPath], list[FedoraPath], str | None]:
    """Return the members along the chain, those off it, and what is wrong with it."""
    proxies = sorted(
        {
            triple.subject[1:-1]
            for triple in source.triples
            if triple.predicate == f"<{ORE}proxyFor>"
        }
    )
    chain: dict[str, None] = {}
    following, problem = source.values(f"{_IANA}first"), None
    while following:
        node = following[0]
        if node in chain:
            problem = "runs in a circle"
            break
        if len(following) > 1:
            problem = "forks"
        if not source.linked_paths(f"{ORE}proxyFor", node):
            problem = "has a place whose member is gone"
        chain[node], following = None, source.values(f"{_IANA}next", node)
    stranded = [node for node in proxies if node not in chain]
    problem = problem or ("breaks off before its last member" if stranded else None)
    on_chain, off_chain = (
        [path for node in nodes for path in source.linked_paths(f"{ORE}proxyFor", node)]
        for nodes in (chain, stranded)
    )
    return on_chain, off_chain, problem


def _related(resources: Sequence[Resource], relation: str) -> list[FedoraPath]:
    """Return the keeper's related paths, from its own triples and its containers' proxies."""
    related = set(resources[0].linked_paths(relation))
    for container in resources:
        if relation in container.values(f"{LDP}hasMemberRelation"):
            inside = (resource for resource in resources if resource.path.is_inside(container.path))
            related.update(
                path for proxy in inside for path in proxy.linked_paths(f"{ORE}proxyFor")
            )
    return sorted(related)
