"""Giving a resource its triples, and reading them back."""

from collections.abc import Iterable

from filestore.errors import FedoraError, NotFoundError
from filestore.fedora.paths import FedoraPath
from filestore.fedora.rdf import LDP
from filestore.fedora.server import Fedora
from filestore.reconcile.metadata.ntriples import Triple, canonical, unskolemised
from filestore.reconcile.metadata.repository import LiveRepository
from filestore.reconcile.metadata.resources import Resource

_SPARQL = {"Content-Type": "application/sparql-update"}


def read_back(fedora: Fedora, wanted: Resource) -> Resource | None:
    """Under the URIs that `wanted` has."""
    repository, path = LiveRepository(fedora), wanted.path
    held = repository.own_acl(path.parent) if path.name == "fcr:acl" else repository.read(path)
    return held and held.moved((held.uri, wanted.uri))


def _users(resource: Resource) -> frozenset[Triple]:
    return unskolemised(resource.users_triples)


def strange_triples(wanted: Resource, held: Resource) -> list[Triple]:
    """Those that no rebuild would have put there. Fedora 6 adds LDP's defaults by itself."""
    ours = _users(wanted)
    may_be_blank = any(each.has_blank_node for each in ours)
    return sorted(
        each
        for each in _users(held) - ours
        if not each.predicate.startswith(f"<{LDP}") and not (each.has_blank_node and may_be_blank)
    )


def set_triples(
    fedora: Fedora, wanted: Resource, *, replaces: bool = False
) -> tuple[bool, list[str]]:
    """Add the triples that a resource lacks; and if it `replaces` them, remove all others.

    Returns whether there was anything to do, and the triples that Fedora refused.
    """
    held = _require(fedora, wanted)
    has_removed = replaces and _remove_others(fedora, wanted, held)
    if has_removed:
        held = _require(fedora, wanted)
    groups, replaced = _lacking(wanted, held), _replaced_defaults(wanted, held)
    if not groups:
        return has_removed, []
    _insert(fedora, wanted, groups, replaced)
    still_lacking = _lacking(wanted, _require(fedora, wanted), is_strict=True)
    return True, [str(each) for group in still_lacking for each in group]


def _remove_others(fedora: Fedora, wanted: Resource, held: Resource) -> bool:
    """Remove the triples that `wanted` lacks. Blank nodes go all together, or stay."""
    ours, theirs = ([t for t in _users(each) if t.has_blank_node] for each in (wanted, held))
    doomed = [each for each in strange_triples(wanted, held) if not each.has_blank_node]
    if canonical(ours) != canonical(theirs):
        # Fedora has given each blank node a name, by which alone it can be deleted.
        doomed += [
            each
            for each in held.users_triples
            if any(t.has_blank_node for t in unskolemised([each]))
        ]
    named = [each for each in doomed if not each.has_blank_node]
    if named:
        body = f"DELETE DATA {{ {_lines(named)} }}".encode()
        fedora.http.request("PATCH", _description_of(wanted), _SPARQL, body, patience=20)
    return bool(named)


def _description_of(resource: Resource) -> FedoraPath:
    return resource.path / "fcr:metadata" if resource.is_binary else resource.path


def _require(fedora: Fedora, wanted: Resource) -> Resource:
    if not (held := read_back(fedora, wanted)):
        raise NotFoundError(f"{wanted.path} was made, and is gone again. Is someone else writing?")
    return held


def _lacking(wanted: Resource, held: Resource, is_strict: bool = False) -> list[list[Triple]]:
    """In groups that go in whole or not at all. All blank nodes make one, never sent twice."""
    ours, theirs = _users(wanted), _users(held)
    groups = [[each] for each in sorted(ours - theirs) if not each.has_blank_node]
    blank, blank_held = ([t for t in sorted(each) if t.has_blank_node] for each in (ours, theirs))
    is_lacking = canonical(blank) != canonical(blank_held) if is_strict else not blank_held
    return [*groups, blank] if blank and is_lacking else groups


def _replaced_defaults(wanted: Resource, held: Resource) -> list[Triple]:
    ours = _users(wanted)
    set_by_user = {each.predicate for each in ours if each.predicate.startswith(f"<{LDP}")}
    return [each for each in _users(held) - ours if each.predicate in set_by_user]


def _insert(
    fedora: Fedora, resource: Resource, groups: list[list[Triple]], replaced: list[Triple]
) -> None:
    """Fedora refuses an update whole, so one that it refuses is halved until the cause is alone."""
    triples = [each for group in groups for each in group]
    gone = [each for each in replaced if each.predicate in {t.predicate for t in triples}]
    sparql = f"DELETE DATA {{ {_lines(gone)} }} ; " if gone else ""
    body = f"{sparql}INSERT DATA {{ {_lines(triples)} }}".encode()
    try:
        fedora.http.request("PATCH", _description_of(resource), _SPARQL, body, patience=20)
    except FedoraError as error:
        if error.code not in ("fedora-refused", "forbidden"):
            raise
        for half in (groups[: len(groups) // 2], groups[len(groups) // 2 :]):
            if len(groups) > 1:
                _insert(fedora, resource, half, replaced)


def _lines(triples: Iterable[Triple]) -> str:
    return "\n".join(map(str, triples))
