"""A replica in Google Cloud Storage. Its coldest class reads at once, and its uploads expire."""

from filestore.replicas.bucket import BucketPlace
from filestore.replicas.bucket_client import BucketClient, Leftover


def replica(url: str) -> BucketPlace:
    """Return the replica at a gs:// URL."""
    return BucketPlace(_Client(url))


class _Client(BucketClient):
    extra = "gcs"

    def versions(self, folder: str) -> list[Leftover]:
        leftovers: list[Leftover] = []
        query = {"prefix": self.prefix + folder, "versions": "true"}
        with self.calling("list old versions") as gcs:
            while True:
                page = gcs.call("GET", "b/{}/o", self.bucket, json_out=True, **query)
                leftovers += [
                    Leftover(item["name"].removeprefix(self.prefix), item["generation"])
                    for item in page.get("items", ())
                ]
                if "nextPageToken" not in page:
                    return leftovers
                query["pageToken"] = page["nextPageToken"]

    def remove_version(self, version: Leftover) -> None:
        with self.calling("delete an old version") as gcs:
            name = self.prefix + version.key
            gcs.call("DELETE", "b/{}/o/{}", self.bucket, name, generation=version.id)
