"""Finding which of a store's replicas can be used just now."""

from collections.abc import Sequence

from filestore.errors import FilestoreError
from filestore.replicas.contract import Place
from filestore.replicas.kinds import replica_at, require_replica_of
from filestore.store.root import Root


def reach(root: Root, names: Sequence[str]) -> tuple[list[Place], dict[str, FilestoreError]]:
    """Return the replicas that answer as copies of this store, and the others' errors by name."""
    store_id = root.identify()
    places = []
    missed = {}
    for name in names:
        place = replica_at(name, root)
        try:
            require_replica_of(place, store_id)
            places.append(place)
        except FilestoreError as error:
            missed[place.name] = error
    return places, missed
