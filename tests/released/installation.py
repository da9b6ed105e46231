"""What a release left in `installation-COMMIT.tar.gz`, and how to set it up somewhere else.

The archive holds a store with its index, a directory replica, the keys of a bucket, a backup of
the Fedora 4 that was being migrated, and what that Fedora had been given.
"""

import gzip
import hashlib
import json
import sqlite3
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import requests
import s3fs

from devtools.fill import Expected

#: The commits of releases 1.0.0 and 1.1.0.
RELEASES = ("a91fe95", "3aa80ca")
DIRECTORY, BUCKET = "/mnt/second/binaries", "s3://archive/binaries"
RELINKED, HALF_RELINKED, WITHDRAWN, PURGED = "re11nked1", "ha1fway01", "withdrawn", "purged"
MIGRATED = {RELINKED: (b"draft", b"final"), HALF_RELINKED: (b"one", b"two", b"three")}
DEPOSITED = {"ark:/13030/é": (b"first", b"second"), WITHDRAWN: (b"hidden",), PURGED: (b"gone",)}


def archive_of(release):
    return Path(__file__).with_name(f"installation-{release}.tar.gz")


def bucket_client(settings):
    return s3fs.S3FileSystem(
        endpoint_url=settings["AWS_ENDPOINT_URL"],
        key=settings["AWS_ACCESS_KEY_ID"],
        secret=settings["AWS_SECRET_ACCESS_KEY"],
        client_kwargs={"region_name": settings["AWS_DEFAULT_REGION"]},
    )


def rename_replicas(root, names):
    """The store knows a replica by its path, which is the one thing that cannot be moved."""
    for entry in (root / ".filestore/replicas").glob("*"):  # from release 1.1 on
        if new := names.get(entry.read_text()):
            entry.unlink()
            entry.with_name(hashlib.sha256(new.encode()).hexdigest()).write_text(new)
    with closing(sqlite3.connect(root / ".filestore/index.sqlite", isolation_level=None)) as index:
        for old, new in names.items():
            assert index.execute(
                "UPDATE objects SET place = ? WHERE place = ?", (new, old)
            ).rowcount
            index.execute("UPDATE facts SET name = replace(name, ?, ?)", (old, new))
        index.execute("VACUUM")


def unpack(site, bucket, release):
    archive = archive_of(release)
    subprocess.run(["tar", "-xpzf", archive, "--no-same-owner", "-C", site.folder], check=True)
    bucket_client(site.settings).put(f"{site.folder}/bucket/", bucket, recursive=True)
    replica = str(site.folder / "replica")
    rename_replicas(site.root, {DIRECTORY: replica, BUCKET: bucket})
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = f"{replica},{bucket}"


def restore_fedora(site, fedora):
    """Replace all that this Fedora holds. Returns the states that it was given at first."""
    witness = json.loads((site.folder / "witness.json").read_text())
    for path in (site.folder / "backup").glob("documents_*.gz"):
        documents = gzip.decompress(path.read_bytes()).decode()
        old, new = (url.removeprefix("http://") for url in (witness["host"], site.url))
        path.write_bytes(gzip.compress(documents.replace(old, new).encode()))
    requests.post(f"{fedora.rest}/fcr:restore", str(site.folder / "backup")).raise_for_status()
    site.settings |= fedora.settings("prod")
    states = [Expected(**state) for state in witness["states"]]
    return [replace(each, uri=fedora.rest + each.uri.partition("/rest")[2]) for each in states]
