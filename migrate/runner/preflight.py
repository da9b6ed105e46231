"""What must hold before a run may read or change Fedora."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from filestore.errors import (
    ConfigurationError,
    FedoraError,
    FilestoreError,
    NotFoundError,
    storage_errors,
)
from filestore.fedora import rdf
from filestore.fedora.paths import FedoraPath
from filestore.fs import disk
from filestore.inventory.retirement import is_fedora_retired
from filestore.reconcile import flags
from filestore.setup.gateways import registrations
from filestore.store import witness
from filestore.store.staging import staging_in
from migrate.job import Job
from migrate.runner.walk import Target, resolve

_BACKUP_NOTE = "fedora-backup"


def before_relinking(job: Job) -> None:
    """Raise unless relinked files could be read: by the settings, the gateway and the host."""
    job.settings.require_fedora_url()
    if not job.settings.external_files:
        raise ConfigurationError(
            "REPOSITORY_EXTERNAL_FILES is off, so the application could not read relinked files."
            " Set it to true, or pass --copy-only."
        )
    before_reading(job)
    job.root.open_for_writing()
    if unserved := why_unserved(job):
        raise ConfigurationError(f"{unserved} Nothing was relinked.")
    witness.begin_watching(job.root)
    job.host.require_serving(job.root.identify())


def why_unserved(job: Job) -> str | None:
    """Say why the store's gateways do not serve FEDORA_URL, if it has some and none does."""
    known, base = list(registrations(job.root)), job.fedora.base
    if not known or any(gateway.covers(base) for gateway in known):
        return None
    served = ", ".join(sorted({str(FedoraPath.listed(gateway.fedora_url)) for gateway in known}))
    return (
        f"This store's gateway serves {served}, and not all of {base}. Give the gateway Fedora's"
        " REST root as its FEDORA_URL, and restart it."
    )


def before_rebuilding(job: Job) -> None:
    """Raise unless the store can be written, Fedora answers, and the host serves the store."""
    job.settings.require_fedora_url()
    store_id = job.root.identify()
    job.root.open_for_writing()
    with _reaching_fedora():
        job.fedora.find_at(job.fedora.base)
    job.host.require_serving(store_id)


def before_recovering(job: Job) -> None:
    """Raise unless Fedora answers. It may be empty, and the file server may still be down."""
    with _reaching_fedora():
        job.fedora.find_at(job.fedora.base)


def _refuse_if_retired(job: Job) -> None:
    if is_fedora_retired(job.root):
        raise ConfigurationError(
            "Fedora is retired, so it is not asked. To use it again, run"
            " `filestore retire fedora --undo`."
        )


def before_reading(job: Job) -> None:
    """Raise unless the settings are usable, and FEDORA_URL names a container."""
    _refuse_if_retired(job)
    job.settings.require_fedora_url()
    if job.binary_directory and not os.path.isdir(job.binary_directory):
        raise ConfigurationError(
            f"{job.binary_directory} is not a directory. Give Fedora's fcrepo.binary.directory."
        )
    if not job.root.is_yet_to_be_created():
        job.root.identify()
    with _reaching_fedora():
        job.fedora.require_base()


@contextmanager
def _reaching_fedora() -> Iterator[None]:
    try:
        yield
    except FedoraError as error:
        if error.code in ("credentials", "forbidden", "not-fedora", "unknown-release", "tls"):
            raise ConfigurationError(str(error)) from error
        raise FedoraError(f"Fedora is down or unreachable. {error}", error.code) from error


def needs_a_gateway(job: Job, sample: Iterable[Target]) -> bool:
    """Whether these are a Samvera application's, and no gateway has ever served this store."""
    if flags.has_served(job.root):
        return False
    for target in sample:
        with suppress(FilestoreError):  # the run will report it, when it comes to this object
            owner = resolve(job.fedora, target)
            triples = () if owner.is_binary else rdf.triples(job.fedora.description(owner.path))
            for _, predicate, value in triples:
                if predicate == rdf.HAS_MODEL or value.endswith("#FileSet"):
                    return True
    return False


def has_backup(job: Job, directory: str) -> bool:
    """Whether an earlier run had Fedora write a whole backup into this directory."""
    with suppress(FileNotFoundError):
        noted = disk.read_file(f"{job.root.private}/{_BACKUP_NOTE}")
        return noted == os.fsencode(os.path.abspath(directory))
    return False


def back_up(job: Job, directory: str) -> None:
    """Have Fedora write a backup, on its own machine. Raises unless it did."""
    job.root.open_for_writing()
    directory = os.path.abspath(directory)
    if glob.glob(f"{glob.escape(directory)}/documents_*"):
        raise ConfigurationError(
            f"{directory} holds a backup already, which this one would spoil. Name a new directory."
        )
    with suppress(OSError):
        os.mkdir(directory)
    try:
        job.fedora.back_up(directory)
    except (FedoraError, NotFoundError) as error:
        raise FedoraError(
            f"Fedora wrote no backup, so nothing was migrated. {directory} must be a directory on"
            f" its machine that it may write. {error}"
        ) from error
    with staging_in(job.root) as staging, storage_errors("write to the store"):
        staging.publish_file(f"{job.root.private}/{_BACKUP_NOTE}", os.fsencode(directory))
