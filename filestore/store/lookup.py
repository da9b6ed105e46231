"""From an id to an object or version, with the errors that a reader should get."""

from contextlib import suppress

from filestore.bag.record import File, Version, file_by_path
from filestore.errors import NotFoundError
from filestore.inputs.config import Settings
from filestore.store.address import address_of
from filestore.store.objects import StoredObject, refuse_if_withdrawn
from filestore.store.root import Root

#: How many hex digits of a file's SHA-256 a link carries.
LINK_CHECKSUM_LENGTH = 16


def root_of(settings: Settings) -> Root:
    """Return the root of the store that the settings name."""
    return Root(settings.require_root(), settings.store_id)


def at(root: Root, address: str) -> StoredObject:
    """Return the object at this address, which need not exist."""
    return StoredObject(f"{root.path}/{address}", address)


def locate(root: Root, object_id: str) -> StoredObject:
    """Return the object with this id, which need not exist."""
    return at(root, address_of(object_id))


def find(root: Root, object_id: str) -> tuple[StoredObject, Version]:
    """Return an object and its newest version, withdrawn or not. Raise if there is none."""
    stored = locate(root, object_id)
    root.identify()
    head = stored.head()
    if not head:
        raise NotFoundError(
            f"There is no object {object_id} in {root.path}. `filestore ls` lists the objects."
        )
    return stored, head.version


def find_version(root: Root, object_id: str, number: int | None) -> tuple[StoredObject, Version]:
    """Return an object and one version, by default the newest. Raise if it is withdrawn."""
    stored, head = find(root, object_id)
    refuse_if_withdrawn(head)
    if number in (None, head.number):
        return stored, head
    return stored, stored.bag(number or 0).version


def find_linked(
    stored: StoredObject, number: int, path: str, checksum: str
) -> tuple[Version, File] | None:
    """Return the file that a link names, if it has the checksum that the link begins.

    When a recovery joins two histories, one of them gets new numbers. Its links then find their
    bytes by the checksum.
    """
    with suppress(NotFoundError):
        version = stored.bag(number).version
        file = file_by_path(version, path)
        if file and file.sha256.startswith(checksum):
            return version, file
    if len(checksum) >= LINK_CHECKSUM_LENGTH and not stored.is_purged():
        for version in stored.history():
            file = file_by_path(version, path)
            if file and file.sha256.startswith(checksum):
                return version, file
    return None
