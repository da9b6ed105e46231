"""What every mode of the adapter promises."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import BinaryIO

from filestore.bag.names import ORIGINAL
from filestore.errors import ConflictError, NotFoundError
from filestore.inputs.config import Settings
from filestore.store.change import Source
from filestore.store.signing import sign


@dataclass(frozen=True)
class Stored:
    """One version of one file. `sha256` is None only in a listing of bytes that Fedora holds."""

    id: str
    version: int
    url: str
    sha256: str | None
    size: int
    filename: str
    mime_type: str
    created: str


@dataclass(frozen=True)
class Upload:
    """The arguments of a deposit."""

    source: Source
    filename: str | None
    mime_type: str | None
    role: str
    author: str | None
    message: str | None
    size: int | None
    sha256: str | None
    expected_version: int | None
    even_if_unchanged: bool = False


class Adapter(ABC):
    """Deposits, reads and deletes files, wherever the settings say that they are kept.

    Get one from `adapter_from_env`. It is safe to share between threads.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def deposit(
        self,
        object_id: str,
        source: Source,
        filename: str | None = None,
        mime_type: str | None = None,
        *,
        role: str = ORIGINAL,
        author: str | None = None,
        message: str | None = None,
        size: int | None = None,
        sha256: str | None = None,
        expected_version: int | None = None,
        even_if_unchanged: bool = False,
    ) -> Stored:
        """Store a stream, bytes or a path as the next version of the file that has `role`.

        The current bytes under the current name add no version, so after any error the same
        call can be repeated, and finishes the job. Bytes that lack the promised `size` or
        `sha256` are refused, and so is a file that is not at `expected_version` (0: absent).
        With `even_if_unchanged`, every call adds a version.
        """
        return self._deposit(
            object_id,
            Upload(
                source,
                filename,
                mime_type,
                role,
                author,
                message,
                size,
                sha256,
                expected_version,
                even_if_unchanged,
            ),
        )

    @abstractmethod
    def _deposit(self, object_id: str, upload: Upload) -> Stored: ...

    @abstractmethod
    def open(self, object_id: str, version: int | None = None, *, role: str = ORIGINAL) -> BinaryIO:
        """Open a version of the file that has `role`; by default, the newest.

        Reading to the end raises DamageError if the bytes do not match their digest.
        """

    @abstractmethod
    def versions(self, object_id: str, *, role: str = ORIGINAL) -> list[Stored]:
        """Return every version of the file, oldest first."""

    @abstractmethod
    def delete(
        self, object_id: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Withdraw the object from the store, where that can be undone, and delete it in Fedora.

        An object that is not there is no error, so that an interrupted call can be repeated.
        """

    @abstractmethod
    def delete_file(
        self, object_id: str, role: str, *, author: str | None = None, message: str | None = None
    ) -> None:
        """Delete the file that has `role`, so that none of its versions is served any more.

        Its bytes stay in the store, where this can be undone. In Fedora its binary is deleted.
        A file that is not there is no error, so that an interrupted call can be repeated.
        """

    def signed_url(
        self,
        object_id: str,
        version: int | None = None,
        *,
        role: str = ORIGINAL,
        expires: float = 3600,
    ) -> str:
        """Return a URL that works without credentials for `expires` seconds.

        For bytes that Fedora holds, this is Fedora's own URL, under Fedora's access rules.
        """
        if version is None:
            url = self._current_url(object_id, role)
        else:
            url = self._one(object_id, version, role).url
        in_fedora = self._settings.fedora_url and url.startswith(f"{self._settings.fedora_url}/")
        return url if in_fedora else sign(self._settings, url, expires)

    @abstractmethod
    def _current_url(self, object_id: str, role: str) -> str: ...

    def _one(self, object_id: str, version: int | None, role: str) -> Stored:
        """Return one version of a file; the newest if `version` is None."""
        for stored in reversed(self.versions(object_id, role=role)):
            if version is None or stored.version == version:
                return stored
        raise no_such_version(object_id, version, role)


def no_such_version(object_id: str, version: int | None, role: str) -> NotFoundError:
    """Return the error for a file, or a version of it, that does not exist."""
    which = "file" if version is None else f"version {version} of a file"
    return NotFoundError(f"{object_id} has no {which} with the role {role}. Check the id and role.")


def check_expected(object_id: str, actual: int, expected: int | None) -> None:
    """Raise ConflictError if a version was expected, and the file is at another."""
    if expected not in (None, actual):
        raise ConflictError(
            f"{object_id} is at version {actual}, not {expected} as expected."
            " Read it again, then repeat the deposit."
        )
