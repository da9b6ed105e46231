"""Previews that have been made, in a folder of bounded size. It may be deleted at any time."""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass

from filestore import limits
from filestore.fs import disk
from filestore.fs.digests import sha256_of

# Objects are spread over this many folders, so that making room lists only one of them.
_SHARDS = 16
_BLOCK = 4096


@dataclass(frozen=True)
class PreviewCache:
    """A folder of previews, from which the least recently used are dropped.

    Entries go by an object's address and a name. A cache that cannot be used is empty.
    """

    folder: str

    @classmethod
    def beside(cls, index_path: str) -> "PreviewCache":
        """Return the cache that lies beside an index, and so on a local disk."""
        return cls(f"{index_path}.previews")

    def read(self, address: str, name: str) -> bytes | None:
        """Return an entry, or None. It then counts as the most recently used."""
        path = f"{self._folder_of(address)}/{name}"
        with suppress(OSError), open(path, "rb") as file:
            with suppress(OSError):
                os.utime(path)
            return file.read()
        return None

    def write(self, address: str, name: str, data: bytes) -> None:
        """Add an entry, and drop the least recently used to stay within the limit."""
        folder = self._folder_of(address)
        partial = f"{folder}/partial-{os.urandom(6).hex()}"
        with suppress(OSError):
            _make_shared_folders(self.folder, os.path.dirname(folder), folder)
            try:
                with open(partial, "xb") as file:
                    file.write(data)
                disk.rename(partial, f"{folder}/{name}")
            finally:
                _make_room(os.path.dirname(folder), limits.PREVIEW_CACHE.in_force // _SHARDS)

    def forget(self, address: str) -> None:
        """Drop every entry of one object, as far as this user may."""
        shutil.rmtree(self._folder_of(address), ignore_errors=True)

    def has(self, address: str) -> bool:
        """Whether anything of that object is kept."""
        return os.path.exists(self._folder_of(address))

    def _folder_of(self, address: str) -> str:
        digest = sha256_of(os.fsencode(address))
        return f"{self.folder}/{int(digest[:2], 16) % _SHARDS}/{digest[:32]}"


def _make_shared_folders(*folders: str) -> None:
    """Make folders with their parents' mode, so that whoever may write the index may write them."""
    for folder in folders:
        with suppress(FileExistsError):
            os.mkdir(folder)
            os.chmod(folder, os.stat(os.path.dirname(folder)).st_mode & 0o2775)


def _make_room(shard: str, most_bytes: int) -> None:
    """Delete a shard's least recently used entries until it fits in `most_bytes`."""
    entries = []
    for folder, _, names in os.walk(shard):
        for name in names:
            with suppress(FileNotFoundError):
                status = os.stat(f"{folder}/{name}")
                # The file's last block, and its folder's.
                entries.append(
                    (status.st_mtime_ns, f"{folder}/{name}", status.st_size + 2 * _BLOCK)
                )
    for _, path, size in sorted(entries, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with suppress(OSError):
                os.remove(path)
                os.rmdir(os.path.dirname(path))
