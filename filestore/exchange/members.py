"""Walking a compound work."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from filestore.errors import FilestoreError, GoneError
from filestore.store.lookup import locate
from filestore.store.root import Root


class PlacedMember(NamedTuple):
    """An object in a work, and the works that lead down to it."""

    id: str
    parents: tuple[str, ...]


def walk_work(
    work: str, members_of: Callable[[PlacedMember], Sequence[str] | None]
) -> list[PlacedMember]:
    """Return the work and all its members at any depth, each once, parents first.

    Raises if there is a cycle, or a member for which `members_of` gives None, naming them all.
    """
    visited: dict[str, PlacedMember] = {}
    problems = []
    waiting = [PlacedMember(work, ())]
    while waiting:
        placed = waiting.pop()
        if placed.id in placed.parents:
            problems.append(f"a cycle: {' > '.join([*placed.parents, placed.id])}")
        elif placed.id not in visited:
            visited[placed.id] = placed
            members = members_of(placed)
            if members is None:
                problems.append(f"a missing member: {' > '.join([*placed.parents, placed.id])}")
            waiting += [
                PlacedMember(member, (*placed.parents, placed.id))
                for member in reversed(members or ())
            ]
    if problems:
        raise FilestoreError(
            f"{work} has {'; '.join(problems[:20])}. Fix the list with `filestore members`.",
            "broken-work",
        )
    return list(visited.values())


def work_in(root: Root, work: str) -> list[PlacedMember]:
    """Return a stored work and all its members, as `walk_work` does."""

    def members_of(placed: PlacedMember) -> Sequence[str] | None:
        try:
            head = locate(root, placed.id).head()
        except GoneError:
            return None
        return head.version.members if head else None

    return walk_work(work, members_of)
