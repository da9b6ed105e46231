"""A Django storage class. Each file is an object, and its name is the object's id."""

import io
import os
from contextlib import suppress
from datetime import datetime, timezone
from typing import IO, Any

from django.conf import settings as django_settings
from django.core.files import File
from django.core.files.storage import Storage
from django.core.files.utils import validate_file_name
from django.utils.deconstruct import deconstructible
from django.utils.functional import cached_property
from django.utils.timezone import make_naive

from filestore import times
from filestore.adapter import Adapter, Stored, adapter_for
from filestore.bag.names import disk_name, is_mime_type
from filestore.errors import ConflictError, NotFoundError
from filestore.inputs.config import Settings, load_settings
from filestore.store.address import address_of, url_of
from filestore.store.lookup import at, locate, root_of
from filestore.store.signing import sign


@deconstructible(path="filestore.django.FilestoreStorage")
class FilestoreStorage(Storage):
    """Saves through the adapter. `delete` withdraws a file, and keeps its versions.

    `environ` adds to the environment's settings. With `allow_overwrite`, saving under a name
    that is in use adds a version; without it, Django picks a free name as usual.
    """

    def __init__(
        self,
        environ: dict[str, str] | None = None,
        allow_overwrite: bool = False,
        url_expires: float = 3600,
    ) -> None:
        self._environ = environ or {}
        self._allow_overwrite = allow_overwrite
        self._url_expires = url_expires

    @cached_property
    def _settings(self) -> Settings:
        return load_settings(os.environ | self._environ)

    @cached_property
    def _adapter(self) -> Adapter:
        return adapter_for(self._settings)

    def _newest(self, name: str) -> Stored:
        if not self._settings.fedora_url and root_of(self._settings).is_yet_to_be_created():
            raise FileNotFoundError(name)
        try:
            return self._adapter.versions(name)[-1]
        except (NotFoundError, IndexError) as error:
            raise FileNotFoundError(name) from error

    def _open(self, name: str, mode: str = "rb") -> "File[Any]":
        return _StoredFile(self, name, mode)

    def _stream(self, name: str, mode: str) -> IO[Any]:
        if set(mode) - set("rbt"):
            raise ValueError(
                f"A stored file cannot be opened as {mode!r}. Use save() to add a version."
            )
        self._newest(name)
        stream = self._adapter.open(name)
        return stream if "b" in mode else io.TextIOWrapper(stream, "utf-8")

    def _save(self, name: str, content: "File[Any]") -> str:
        claimed = getattr(content, "content_type", None) or ""
        while True:
            if content.seekable():
                content.seek(0)
            try:
                self._adapter.deposit(
                    name,
                    _Bytes(content),
                    filename=os.path.basename(name),
                    mime_type=claimed if is_mime_type(claimed) else None,
                    expected_version=None if self._allow_overwrite else 0,
                )
            except ConflictError:
                # Someone took the name first.
                if self._allow_overwrite or not content.seekable() or not self.exists(name):
                    raise
                name = self.get_available_name(name)
            else:
                return name

    def get_available_name(self, name: str, max_length: int | None = None) -> str:
        """Return `name` if it may be overwritten, or else a free name like it."""
        if self._allow_overwrite and not (max_length and len(name) > max_length):
            validate_file_name(name, allow_relative_path=True)
            return name
        return super().get_available_name(name, max_length)

    def exists(self, name: str) -> bool:
        """Whether `name` is taken. A purged name is taken for ever."""
        try:
            self._newest(name)
        except FileNotFoundError:
            return bool(self._settings.root) and locate(root_of(self._settings), name).is_purged()
        return True

    def delete(self, name: str) -> None:
        """Withdraw the file. Its versions are kept."""
        if not name:
            raise ValueError("The name must be given to delete().")
        self._adapter.delete(name)

    def listdir(self, path: str) -> tuple[list[str], list[str]]:
        """Return the folders and the files in `path`. What only Fedora holds is not listed."""
        root = root_of(self._settings)
        prefix = f"{path.strip('/')}/".lstrip("/").removeprefix("./")
        spelled = address_of(prefix).rpartition("/")[2][:8] if prefix else ""
        start = "/".join(spelled[cut : cut + 2] for cut in range(0, len(spelled), 2))
        folders, files = set(), []
        if root.is_yet_to_be_created():
            return [], []
        for address in root.addresses(start=start):
            stored = at(root, address)
            if stored.id.startswith(prefix) and not stored.is_purged():
                head = stored.head()
                name, is_folder, _ = stored.id[len(prefix) :].partition("/")
                if head and not head.version.withdrawn:
                    if is_folder:
                        folders.add(name)
                    else:
                        files.append(name)
        return sorted(folders), sorted(files)

    def size(self, name: str) -> int:
        """Return the size of the newest version, in bytes."""
        return self._newest(name).size

    def url(self, name: str | None) -> str:
        """Return the newest version's URL, signed if access is controlled.

        A name that is not stored has a URL too.
        """
        settings = self._settings
        if not name:
            return f"{settings.host}/"
        with suppress(NotFoundError):
            if settings.fedora_url or not root_of(settings).is_yet_to_be_created():
                return self._adapter.signed_url(name, expires=self._url_expires)
        path = f"data/{disk_name(os.path.basename(name))}"
        return sign(settings, url_of(settings.host, address_of(name), path), self._url_expires)

    def get_modified_time(self, name: str) -> datetime:
        """Return when the newest version was stored."""
        return _moment(self._newest(name))

    def get_created_time(self, name: str) -> datetime:
        """Return when the first version was stored."""
        self._newest(name)
        return _moment(self._adapter.versions(name)[0])


def _moment(stored: Stored) -> datetime:
    moment = datetime.fromtimestamp(times.to_nanoseconds(stored.created) / 1e9, timezone.utc)
    return moment if django_settings.USE_TZ else make_naive(moment)


class _StoredFile(File):  # type: ignore[type-arg]
    def __init__(self, storage: FilestoreStorage, name: str, mode: str) -> None:
        super().__init__(storage._stream(name, mode), name)
        self._storage, self.mode = storage, mode

    @cached_property
    def size(self) -> int:
        return self._storage.size(str(self.name))

    def open(self, mode: str | None = None, *args: Any, **kwargs: Any) -> "_StoredFile":
        # Django would look for the name on the local disk.
        self.close()
        self.mode = mode or self.mode
        self.file = self._storage._stream(str(self.name), self.mode)
        return self


class _Bytes:
    """Reads a Django file as bytes, since a ContentFile may hold text."""

    def __init__(self, content: "File[Any]") -> None:
        self._content = content

    def read(self, size: int, /) -> bytes:
        chunk = self._content.read(size)
        return chunk.encode() if isinstance(chunk, str) else bytes(chunk)
