"""Every error that the library raises. Each carries a stable code and an exit status."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class FilestoreError(Exception):
    """The base of all our errors. The message gives the cause and the next step."""

    code = "failed"
    exit_code = 1

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        if code:
            self.code = code


class ConfigurationError(FilestoreError):
    """A setting is missing or wrong, or the store is not where the settings say."""

    code = "configuration"
    exit_code = 2


class InputError(FilestoreError):
    """An argument cannot be used as given."""

    code = "bad-input"
    exit_code = 2


class NotFoundError(FilestoreError):
    """There is no such object, version or file."""

    code = "not-found"


class GoneError(NotFoundError):
    """The object was withdrawn or purged on purpose."""

    code = "gone"


class ConflictError(FilestoreError):
    """Someone else changed the object first."""

    code = "conflict"


class DamageError(FilestoreError):
    """Bytes do not match what was recorded or promised for them."""

    code = "damaged"


class StorageError(FilestoreError):
    """A disk, bucket or stream failed."""

    code = "storage"


class ArchivedError(StorageError):
    """A bucket has the bytes in cold storage, and gives them only after a restore."""

    code = "archived"


class FedoraError(FilestoreError):
    """Fedora could not be reached, or refused a request."""

    code = "fedora-error"


_NEXT_STEPS = {
    errno.ENOSPC: "Free some space and retry.",
    errno.EFBIG: "Free some space, or lift the limit on a file's size, and retry.",
    errno.EDQUOT: "Free some space, or raise this user's quota of bytes or files, and retry.",
    errno.EIO: "The disk or its connection is failing. See the kernel's log, then audit.",
    getattr(errno, "EUCLEAN", -1): "The filesystem is corrupt. Unmount and check it, then audit.",
    errno.EROFS: "The volume is mounted read-only, perhaps after an error. See the kernel's log,"
    " and mount it for writing.",
    errno.ESTALE: "The file server has lost the file or the export. Mount the volume again.",
    errno.ENOTCONN: "The volume's server or driver has gone. Mount the volume again.",
    errno.ENOLCK: "The volume gives no locks. Over NFS, mount it as version 4.",
    errno.EMFILE: "Raise the limit on open files, or use fewer workers.",
    errno.ENOMEM: "The machine is out of memory. Use fewer workers.",
    errno.ENAMETOOLONG: "Use a shorter path.",
}


def cause_of(error: BaseException) -> str:
    """Return a short description of an error, with no error number or path."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def storage_error(error: OSError, doing: str) -> StorageError:
    """Return a StorageError with the cause of `error` and a next step.

    `doing` finishes the phrase "Could not ...".
    """
    cause = cause_of(error)
    step = _NEXT_STEPS.get(error.errno or 0, "Check the path and its permissions.")
    if error.filename:
        cause += f" ({error.filename})"
        if error.errno == errno.ENOSPC and _lacks_inodes(str(error.filename2 or error.filename)):
            step = "The volume has no inodes left. Remove files that are not needed, or grow it."
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return StorageError(f"Could not {doing}: {cause}. {step}", "disk-full" if is_full else None)


def _lacks_inodes(path: str) -> bool:
    for place in (path, os.path.dirname(path)):
        with suppress(OSError):
            volume = os.statvfs(place)
            return bool(volume.f_files) and not volume.f_favail
    return False


@contextmanager
def storage_errors(doing: str) -> Iterator[None]:
    """Turn the operating system's errors into ours."""
    try:
        yield
    except OSError as error:
        raise storage_error(error, doing) from error


def missing_extra(feature: str, extra: str) -> ConfigurationError:
    """Return the error that says how to install the extra that `feature` needs."""
    return ConfigurationError(
        f"{feature} needs the `{extra}` extra. In the project's folder: pip install '.[{extra}]'"
    )
