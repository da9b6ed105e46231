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


def read_back(fedora: Fedora, expected: Resource) -> Resource | None:
    """Return what Fedora has of a resource, under the URIs that `expected` has."""
    repository, path = LiveRepository(fedora), expected.path
    present = repository.own_acl(path.parent) if path.name == "fcr:acl" else repository.read(path)
    return present and present.moved((present.uri, expected.uri))


def _users(resource: Resource) -> frozenset[Triple]:
    """Return the triples that a client has set, with blank nodes as blank nodes."""
    return unskolemised(resource.users_triples)


def unexpected_triples(expected: Resource, present: Resource) -> list[Triple]:
    """Return the triples in Fedora that no rebuild would have put there.

    LDP's do not count, since Fedora 6 adds their defaults by itself.
    """
    expected_triples = _users(expected)
    may_be_blank = any(triple.has_blank_node for triple in expected_triples)
    return sorted(
        triple
        for triple in _users(present) - expected_triples
        if not triple.predicate.startswith(f"<{LDP}")
        and not (triple.has_blank_node and may_be_blank)
    )


def set_triples(
    fedora: Fedora, expected: Resource, *, replaces: bool = False
) -> tuple[bool, list[str]]:
    """Add the triples that a resource lacks; and if it `replaces` them, remove all others.

    Returns whether there was anything to do, and the triples that Fedora refused.
    """
    present = _require(fedora, expected)
    has_removed = replaces and _remove_others(fedora, expected, present)
    if has_removed:
        present = _require(fedora, expected)
    groups, replaced = _lacking(expected, present), _replaced_defaults(expected, present)
    if not groups:
        return has_removed, []
    _insert(fedora, expected, groups, replaced)
    still_lacking = _lacking(expected, _require(fedora, expected), is_strict=True)
    return True, [str(triple) for group in still_lacking for triple in group]


def _remove_others(fedora: Fedora, expected: Resource, present: Resource) -> bool:
    """Remove the triples that `expected` lacks. Blank nodes go all together, or stay."""
    expected_blank = [triple for triple in _users(expected) if triple.has_blank_node]
    present_blank = [triple for triple in _users(present) if triple.has_blank_node]
    doomed = [
        triple for triple in unexpected_triples(expected, present) if not triple.has_blank_node
    ]
    if canonical(expected_blank) != canonical(present_blank):
        # Fedora has given each blank node a name, by which alone it can be deleted.
        doomed += [
            triple
            for triple in present.users_triples
            if any(restored.has_blank_node for restored in unskolemised([triple]))
        ]
    named = [triple for triple in doomed if not triple.has_blank_node]
    if named:
        body = f"DELETE DATA {{ {_lines(named)} }}".encode()
        fedora.http.request("PATCH", _description_of(expected), _SPARQL, body, patience=20)
    return bool(named)


def _description_of(resource: Resource) -> FedoraPath:
    return resource.path / "fcr:metadata" if resource.is_binary else resource.path


def _require(fedora: Fedora, expected: Resource) -> Resource:
    if not (present := read_back(fedora, expected)):
        raise NotFoundError(
            f"{expected.path} was made, and is gone again. Is someone else writing?"
        )
    return present


def _lacking(
    expected: Resource, present: Resource, *, is_strict: bool = False
) -> list[list[Triple]]:
    """Return the triples that Fedora lacks, in groups that go in whole or not at all.

    All those with blank nodes make one group, which is never sent twice.
    """
    expected_triples, present_triples = _users(expected), _users(present)
    groups = [
        [triple]
        for triple in sorted(expected_triples - present_triples)
        if not triple.has_blank_node
    ]
    expected_blank = [triple for triple in sorted(expected_triples) if triple.has_blank_node]
    present_blank = [triple for triple in sorted(present_triples) if triple.has_blank_node]
    if is_strict:
        is_lacking = canonical(expected_blank) != canonical(present_blank)
    else:
        is_lacking = not present_blank
    return [*groups, expected_blank] if expected_blank and is_lacking else groups


def _replaced_defaults(expected: Resource, present: Resource) -> list[Triple]:
    """Return the LDP triples that Fedora added, where the record has a value of its own."""
    expected_triples = _users(expected)
    set_by_user = {
        triple.predicate for triple in expected_triples if triple.predicate.startswith(f"<{LDP}")
    }
    return [
        triple for triple in _users(present) - expected_triples if triple.predicate in set_by_user
    ]


def _insert(
    fedora: Fedora, resource: Resource, groups: list[list[Triple]], replaced: list[Triple]
) -> None:
    """Insert every group of triples that Fedora will take.

    Fedora refuses an update whole, so one that it refuses is halved until the cause is alone.
    """
    triples = [triple for group in groups for triple in group]
    gone = [old for old in replaced if old.predicate in {new.predicate for new in triples}]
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
