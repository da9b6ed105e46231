"""What is true of the whole store and its Fedora, kept as small files for all processes to see."""

import os
from contextlib import suppress

from filestore.errors import storage_errors
from filestore.fedora.paths import FedoraPath
from filestore.fedora.server import Fedora
from filestore.fs import disk
from filestore.fs.digests import sha256_of
from filestore.store import witness
from filestore.store.root import Root
from filestore.store.staging import staging_in

# Among the records, which replicas and restores carry: a restored store must go on keeping RDF.
_KEEPS_METADATA = ".filestore-records/keeps-metadata.txt"


def short_hash(text: str) -> str:
    """Return a name for a file that stands for `text`."""
    return sha256_of(text.encode(errors="replace"))[:32]


def _write(root: Root, path: str, text: str) -> None:
    with staging_in(root) as staging, storage_errors("write to the store"):
        root.make_directories(os.path.dirname(path))
        staging.publish_file(path, text.encode())
        disk.sync([root.private, root.path])


def note_serving(root: Root) -> None:
    """Record that a gateway serves this store."""
    root.make_directories(f"{root.private}/gateway")
    witness.begin_watching(root)


def has_served(root: Root) -> bool:
    """Whether a gateway has ever served this store."""
    return os.path.isdir(f"{root.private}/gateway")


def _uncopied_path(root: Root) -> str:
    return f"{root.private}/uncopied-upload"


def note_uncopied_upload(root: Root) -> None:
    """Record that an upload has gone into Fedora, so that only Fedora has its bytes."""
    _write(root, _uncopied_path(root), f"{os.urandom(8).hex()}\n")


def uncopied_upload(root: Root) -> bytes | None:
    """Return a token for the last upload that no whole run has copied yet, or None."""
    with storage_errors("read the store"), suppress(FileNotFoundError):
        return disk.read_file(_uncopied_path(root))
    return None


def note_uploads_copied(root: Root, token: bytes) -> None:
    """Record that a whole run, which began with this token, has copied everything."""
    if uncopied_upload(root) == token:
        with storage_errors("write to the store"):
            disk.remove(_uncopied_path(root))


def keeps_metadata(root: Root) -> bool:
    """Whether RDF is kept in the bags. Release 1.1 said so in a working file."""
    paths = (f"{root.path}/{_KEEPS_METADATA}", f"{root.private}/with-metadata")
    return any(map(os.path.exists, paths))


def keep_metadata(root: Root) -> None:
    """Record that RDF is kept in the bags from now on."""
    path = f"{root.path}/{_KEEPS_METADATA}"
    if not os.path.exists(path):
        _write(root, path, "The bags of this store keep Fedora's RDF, in source/resources.nt.\n")


def note_rebuilt(root: Root, base: FedoraPath, old_key: str) -> None:
    """Record the old name of a container that was rebuilt, so that it may read its objects."""
    path = f"{root.private}/rebuilt/{short_hash(base.key)}"
    if old_key == base.key:
        disk.remove(path)
    else:
        _write(root, path, str(base.root / old_key))


def rebuilt_from(root: Root, base: FedoraPath) -> FedoraPath | None:
    """Return the old name of a container that was rebuilt under a new one."""
    with suppress(FileNotFoundError):
        old = disk.read_file(f"{root.private}/rebuilt/{short_hash(base.key)}")
        if old.startswith(b"/"):
            return base.root / FedoraPath.listed(old.decode(errors="replace")).key
    return None


def _rebuilding_path(root: Root, fedora: Fedora) -> str:
    # By address, so that a rehearsal on another Fedora does not stop the site's own.
    return f"{root.private}/rebuilding/{short_hash(fedora.url(fedora.base))}"


def begin_rebuild(root: Root, fedora: Fedora) -> None:
    """Record that this Fedora is half filled, so that nothing takes it for the truth."""
    _write(root, _rebuilding_path(root, fedora), f"{fedora.url(fedora.base)}\n")


def end_rebuild(root: Root, fedora: Fedora) -> None:
    """Record that the rebuild of this Fedora has been through every object."""
    disk.remove(_rebuilding_path(root, fedora))


def is_rebuilding(root: Root, fedora: Fedora) -> bool:
    """Whether a rebuild of this Fedora has begun, and not finished."""
    return os.path.exists(_rebuilding_path(root, fedora))
