"""Bringing files into a directory's staging area, and proving that they arrived."""

from collections.abc import Sequence

from filestore.bag.tags import Bag
from filestore.errors import DamageError, StorageError
from filestore.fs.digests import measure_all
from filestore.replicas.repair_sources import RepairSources
from filestore.store import top_level
from filestore.store.staging import Staging


class Fetcher:
    """Brings files into staging: as links to content that is here already, or from a supply."""

    def __init__(
        self, staging: Staging, repair_sources: RepairSources, here: dict[str, str]
    ) -> None:
        self._staging, self._supply, self._here = staging, repair_sources, here
        self._arrived: dict[str, str] = {}
        self._payload_bytes = 0

    def lay_out(self, bags: Sequence[Bag], *, with_top: bool) -> tuple[str, dict[int, str]]:
        """Stage an object. Returns its directory, and why some versions are not in it."""
        staging = self._staging
        refused = {}
        newest = None
        staged = staging.make_directory(staging.new_path())
        staging.make_directory(f"{staged}/versions")
        for bag in bags:
            directory = staging.make_directory(f"{staged}/versions/{bag.version.number}")
            contents = bag.contents()
            staging.make_folders(directory, ["data/", *contents])
            try:
                for path, digest in contents.items():
                    self.fetch(bag, path, digest, f"{directory}/{path}")
                newest = bag.version.number, contents
            except DamageError as error:
                refused[bag.version.number] = str(error)
                self._forget(directory)
        if newest and with_top:
            top_level.mirror(staging, staged, *newest)
        return staged, refused

    def fetch(self, bag: Bag, path: str, sha256: str, target: str) -> str:
        """Put a good copy of one of the bag's files at `target`, and return where it came from."""
        staging = self._staging
        is_payload = path.startswith("data/")
        if is_payload and sha256 in self._here:
            staging.link(self._here[sha256], target)
            return "another version"
        content, place = self._supply.take(
            bag.version.number,
            path,
            sha256,
            lambda stream: staging.receive(stream, None, {"sha256": sha256}),
        )
        staging.move(staging.received.pop(sha256), target)
        self._arrived[target] = sha256
        if is_payload:
            self._here[sha256] = target
            self._payload_bytes += content.size
        return place

    def _forget(self, directory: str) -> None:
        """Remove a staged version that cannot be completed, and stop linking to its files."""
        self._staging.abandon(directory)
        inside = f"{directory}/"
        self._here = {key: path for key, path in self._here.items() if not path.startswith(inside)}
        self._arrived = {
            path: key for path, key in self._arrived.items() if not path.startswith(inside)
        }

    def prove(self) -> int:
        """Sync what arrived and read it back from the disk. Returns its payload bytes."""
        self._staging.sync()
        for sha256, measured in zip(
            self._arrived.values(), measure_all(self._arrived), strict=True
        ):
            if isinstance(measured, OSError):
                raise measured
            if measured.sha256 != sha256:
                raise StorageError(
                    f"{self._staging.root.path} did not keep the bytes that were written to it."
                    " Check that disk."
                )
        return self._payload_bytes
