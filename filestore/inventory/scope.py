"""The part of the store that a search, a page or a report is about."""

from dataclasses import dataclass

from filestore.errors import InputError
from filestore.fedora.paths import FedoraPath
from filestore.inventory.words import storable


@dataclass(frozen=True)
class Scope:
    """A filter on objects: by access, by work or collection, or by Fedora container.

    An object is in scope if it meets every part that is given.
    """

    #: Leave out what is restricted, and what lies in a restricted work.
    public_only: bool = False
    #: The address of a work or collection: only that, and all that it contains.
    within: str | None = None
    #: A path below Fedora's REST root, as `container_key` gives it: only what came from below it.
    container: str | None = None

    @property
    def is_a_part(self) -> bool:
        """Whether it is one collection or container, for which no running totals are kept."""
        return self.within is not None or self.container is not None

    def condition(self) -> tuple[str, list[object]]:
        """Return an SQL condition on a column named `address`, and its values."""
        clauses, values = ["1"], list[object]()
        if self.public_only:
            clauses.append("address NOT IN (SELECT address FROM restricted)")
        if self.within is not None:
            clauses.append(
                "address IN (SELECT address FROM contained WHERE whole = ? UNION ALL SELECT ?)"
            )
            values += [self.within, self.within]
        if self.container is not None:
            clauses.append("address IN (SELECT address FROM origins WHERE path >= ? AND path < ?)")
            # `0` is the character after `/`.
            values += [f"{self.container}/", f"{self.container}0"]
        return " AND ".join(clauses), values


EVERYTHING = Scope()


def container_key(text: str) -> str:
    """Return the index's key for a container given as a URL, as `/rest/prod` or as `prod`."""
    try:
        return origin_key(text.strip())
    except ValueError:
        raise InputError(
            f"{text!r} is not a container. Write it like /rest/prod, or give its URL."
        ) from None


def origin_key(uri: str) -> str:
    """Return a resource's path below the REST root, with a leading slash.

    The root's own is empty.
    """
    key = storable(FedoraPath.listed(uri).key)
    return f"/{key}" if key else ""
