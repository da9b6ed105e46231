"""The two locks on an object: one among runs, and one among all who use it in Fedora."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from filestore.reconcile.links import fedora_lock
from filestore.store.objects import StoredObject
from filestore.store.root import Root
from migrate.job import LiveObject

# Copying or reading back this much takes less time than relinking does.
_SMALL = 8 * 2**20


def run_lock(stored: StoredObject) -> str:
    """Return the name of the lock that keeps other runs away from an object."""
    return f"migration/{stored.address}"


@contextmanager
def one_run_at_a_time(root: Root, stored: StoredObject) -> Iterator[None]:
    """Lock an object against other runs, and read it afresh."""
    with root.lock(run_lock(stored)):
        stored.refresh()
        yield


class FedoraLock:
    """The lock on an object in Fedora, which can be released for a while.

    The gateway's requests for an object wait for this, so slow work is done without it.
    """

    def __init__(self, item: LiveObject, *, shared: bool = False) -> None:
        self._item = item
        self._is_shared = shared
        self._held = ExitStack()
        #: Turned off when a busy writer would otherwise keep us from ever catching up.
        self.is_polite = True
        #: Whether Fedora may have changed since this was last reset.
        self.was_released = False

    def __enter__(self) -> "FedoraLock":
        root, stored = self._item.job.root, self._item.stored
        take = root.lock_shared if self._is_shared else root.lock
        self._held.enter_context(take(fedora_lock(stored)))
        stored.refresh()
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    @contextmanager
    def released_for(self, size: int) -> Iterator[None]:
        """Release the lock while `size` bytes are read, and then take it again.

        It is kept throughout if they are few, and `is_polite` is off.
        """
        if not self.is_polite and size <= _SMALL:
            yield
            return
        self._held.close()
        self.was_released = True
        try:
            yield
        finally:
            self.__enter__()
