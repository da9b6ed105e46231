"""A replica in Amazon S3, or in a server that speaks its protocol."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from filestore.replicas.bucket import BucketPlace
from filestore.replicas.bucket_client import BucketClient, Leftover


def replica(url: str) -> BucketPlace:
    """Return the replica at an s3:// URL."""
    return BucketPlace(_Client(url))


class _Client(BucketClient):
    extra = "s3"

    def is_archived(self, error: Exception) -> bool:
        answer = getattr(error.__cause__, "response", None)
        return isinstance(answer, dict) and answer["Error"].get("Code") == "InvalidObjectState"

    def versions(self, folder: str) -> list[Leftover]:
        return [
            Leftover(item["Key"].removeprefix(self.prefix), item["VersionId"])
            for page in self._pages("list_object_versions", folder, "VersionIdMarker")
            for item in [*page.get("Versions", ()), *page.get("DeleteMarkers", ())]
        ]

    def remove_version(self, version: Leftover) -> None:
        self._call("delete_object", Key=self.prefix + version.key, VersionId=version.id)

    def uploads(self, folder: str) -> list[Leftover]:
        return [
            Leftover(item["Key"].removeprefix(self.prefix), item["UploadId"])
            for page in self._pages("list_multipart_uploads", folder, "UploadIdMarker")
            for item in page.get("Uploads", ())
        ]

    def abort(self, upload: Leftover) -> None:
        with suppress(FileNotFoundError):
            self._call("abort_multipart_upload", Key=self.prefix + upload.key, UploadId=upload.id)

    def _pages(self, method: str, folder: str, id_marker: str) -> Iterator[dict[str, Any]]:
        markers: dict[str, str] = {}
        while True:
            page = self._call(method, Prefix=self.prefix + folder, **markers)
            yield page
            if not page.get("IsTruncated"):
                return
            markers = {name: page.get(f"Next{name}", "") for name in ("KeyMarker", id_marker)}

    def _call(self, method: str, **arguments: str) -> dict[str, Any]:
        with self.calling(method.replace("_", " ")) as s3:
            return dict(s3.call_s3(method, Bucket=self.bucket, **arguments))
