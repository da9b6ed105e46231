"""Every error that the library raises. Each carries a stable code and an exit status."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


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


class FedoraError(FilestoreError):
    """Fedora could not be reached, or refused a request."""

    code = "fedora-error"


def storage_error(error: OSError, doing: str) -> StorageError:
    cause = error.strerror or str(error)
    if error.filename:
        cause += f" ({error.filename})"
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return StorageError(f"Could not {doing}: {cause}. Free some space and repeat.", "disk-full")
    return StorageError(f"Could not {doing}: {cause}. Check the path and its permissions.")


@contextmanager
def storage_errors(doing: str) -> Iterator[None]:
    """Turn the operating system's errors into ours."""
    try:
        yield
    except OSError as error:
        raise storage_error(error, doing) from error


def missing_extra(feature: str, extra: str) -> ConfigurationError:
    return ConfigurationError(
        f"{feature} needs the `{extra}` extra. In the project's folder: pip install '.[{extra}]'"
    )
