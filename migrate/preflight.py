"""What must hold before a run may change Fedora."""

import glob
import os
from contextlib import suppress

from filestore.errors import ConfigurationError, FedoraError, FilestoreError, NotFoundError
from filestore.fedora import layout
from migrate.live import Job


def check(job: Job) -> None:
    settings, root = job.settings, job.root
    settings.require_fedora_url()
    is_relinking = not (job.dry_run or job.copy_only or job.rollback)
    if is_relinking and not settings.external_files:
        raise ConfigurationError(
            "REPOSITORY_EXTERNAL_FILES is off, so the application could not read relinked files."
            " Set it to true, or pass --copy-only."
        )
    if job.binary_directory and not os.path.isdir(job.binary_directory):
        raise ConfigurationError(
            f"{job.binary_directory} is not a directory. Give Fedora's fcrepo.binary.directory."
        )
    if job.rollback or not root.is_awaited():
        root.identify()
    check_fedora(job)
    if not job.dry_run:
        root.open_for_writing()
    if is_relinking:
        job.host.require_serving(root.identify())


def check_fedora(job: Job) -> None:
    try:
        job.fedora.look(job.fedora.base)
    except NotFoundError as error:
        raise ConfigurationError(
            f"FEDORA_URL ({job.settings.fedora_url}) names no container. Check it."
        ) from error
    except FedoraError as error:
        if error.code in ("credentials", "forbidden", "not-fedora"):
            raise ConfigurationError(str(error)) from error
        raise FedoraError(f"Fedora is down or unreachable. {error}", error.code) from error


def back_up(job: Job, directory: str) -> None:
    """Have Fedora write a backup, on its own machine. Raises unless it did."""
    fedora = job.fedora
    if not fedora.has_labels:
        raise ConfigurationError(
            "Fedora 6 has no fcr:backup. Copy its ocfl-root yourself, and drop --backup."
        )
    directory = os.path.abspath(directory)
    if glob.glob(f"{glob.escape(directory)}/documents_*"):
        raise ConfigurationError(
            f"{directory} holds a backup already, which this one would spoil. Name a new directory."
        )
    with suppress(OSError):
        os.mkdir(directory)
    path = f"{layout.split_at_root(fedora.base)[0]}/fcr:backup"
    try:
        # A backup takes as long as the repository is large; a week is the limit.
        patience = 7 * 86400 / job.timeout
        fedora.http.request(
            "POST", path, {"Content-Type": "text/plain"}, directory.encode(), patience=patience
        )
    except FilestoreError as error:
        raise FedoraError(
            f"Fedora wrote no backup, so nothing was migrated. {directory} must be a directory on"
            f" its machine that it may write. {error}"
        ) from error
