"""Walking a compound work."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from filestore.errors import FilestoreError, GoneError
from filestore.store.lookup import locate
from filestore.store.root import Root


class Placed(NamedTuple):
    """An object in a work, and the works that lead down to it."""

    id: str
    parents: tuple[str, ...]


def walk_work(work: str, members_of: Callable[[Placed], Sequence[str] | None]) -> list[Placed]:
    """The work and all below it, each once, parents first.

    Raises if there is a cycle, or a member for which `members_of` gives None, naming them all.
    """
    found: dict[str, Placed] = {}
    problems = []
    waiting = [Placed(work, ())]
    while waiting:
        placed = waiting.pop()
        if placed.id in placed.parents:
            problems.append(f"a cycle: {' > '.join([*placed.parents, placed.id])}")
        elif placed.id not in found:
            found[placed.id] = placed
            members = members_of(placed)
            if members is None:
                problems.append(f"a missing member: {' > '.join([*placed.parents, placed.id])}")
            waiting += [
                Placed(each, (*placed.parents, placed.id)) for each in reversed(members or ())
            ]
    if problems:
        raise FilestoreError(
            f"{work} has {'; '.join(problems[:20])}. Mend the list with `filestore members`.",
            "broken-work",
        )
    return list(found.values())


def work_in(root: Root, work: str) -> list[Placed]:
    def members_of(placed: Placed) -> Sequence[str] | None:
        try:
            head = locate(root, placed.id).head()
        except GoneError:
            return None
        return head.version.members if head else None

    return walk_work(work, members_of)
