"""The directory that `filestore setup` writes, and the store's note of where that is."""

import json
import os
import tempfile
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from filestore.errors import ConfigurationError, storage_errors
from filestore.fs import disk
from filestore.fs.digests import sha256_of
from filestore.setup.rendering import SETTINGS_FILE
from filestore.store.root import Root
from filestore.store.staging import staging_in

WRITTEN, UNCHANGED, KEPT = "written", "unchanged", "kept"
_MANIFEST = ".setup.json"
_NOTE = "settings-file"


@dataclass(frozen=True)
class Manifest:
    """What the last run was told, and what it wrote. By that, the next one knows an edit."""

    user: str | None = None
    listen: str | None = None
    gateway: str | None = None
    checksums: dict[str, str] = field(default_factory=dict)


def read_manifest(directory: str) -> Manifest:
    """Return the directory's manifest, which is empty if `setup` has not run there."""
    path = f"{directory}/{_MANIFEST}"
    with storage_errors(f"read {path}"):
        try:
            return Manifest(**json.loads(disk.read_file(path)))
        except FileNotFoundError:
            return Manifest()
        except (ValueError, TypeError) as error:
            raise ConfigurationError(
                f"{path} is damaged. Delete it, and run `filestore setup {directory}` again."
            ) from error


class SetupDirectory:
    """Writes each file whole or not at all, and never over what someone else wrote."""

    def __init__(self, path: str) -> None:
        self.path = os.path.abspath(os.path.expanduser(path))
        self.settings_file = f"{self.path}/{SETTINGS_FILE}"
        self.manifest = read_manifest(self.path)

    def create(self) -> None:
        """Make the directory, unless it is there."""
        with storage_errors(f"make {self.path}"):
            disk.make_directories(self.path, disk.PLAIN)

    def write_private(self, name: str, text: str, group: int | None) -> str:
        """Write a file that only its owner and group may read, unless there is one already."""
        if os.path.lexists(f"{self.path}/{name}"):
            return UNCHANGED
        self._publish(name, text, 0o640, group)
        return WRITTEN

    def write_generated(self, name: str, text: str) -> str:
        """Write a file or bring it up to date. One that was edited is KEPT."""
        path, checksum = f"{self.path}/{name}", sha256_of(text.encode())
        with storage_errors(f"read {path}"):
            present = sha256_of(disk.read_file(path)) if os.path.exists(path) else None
        if present not in (None, checksum, self.manifest.checksums.get(name)):
            return KEPT
        if present != checksum:
            self._publish(name, text, 0o644)
        self.manifest.checksums[name] = checksum
        return UNCHANGED if present == checksum else WRITTEN

    def save_manifest(self, user: str, listen: str | None, gateway: str) -> None:
        """Record these choices and the files' checksums for the next run."""
        manifest = Manifest(user, listen, gateway, self.manifest.checksums)
        if manifest != read_manifest(self.path):
            self._publish(_MANIFEST, json.dumps(asdict(manifest), indent=1) + "\n", 0o644)

    def _publish(self, name: str, text: str, mode: int, group: int | None = None) -> None:
        with storage_errors(f"write {self.path}/{name}"):
            descriptor, staged = tempfile.mkstemp(prefix=f".{name}.", dir=self.path)
            try:
                disk.write_all(descriptor, text.encode())
                if group is not None:
                    with suppress(PermissionError):  # the steps that are left then say so
                        os.fchown(descriptor, -1, group)
                os.fchmod(descriptor, mode)
                disk.publish(staged, f"{self.path}/{name}")
            finally:
                os.close(descriptor)
                disk.remove(staged)


def note_settings_file(root: Root, settings_file: str) -> None:
    """Record in the store which file its services read."""
    if noted_settings_file(root) != settings_file:
        with staging_in(root) as staging, storage_errors("write to the store"):
            staging.publish_file(f"{root.private}/{_NOTE}", os.fsencode(settings_file))


def noted_settings_file(root: Root) -> str | None:
    """Return the settings file that `setup` last wrote for this store, if it is on this machine."""
    with suppress(OSError, ValueError):
        path = os.fsdecode(disk.read_file(f"{root.private}/{_NOTE}"))
        if os.path.exists(path):
            return path
    return None
