"""Fixtures: a filled store, and replicas of each kind."""

import os
import sys
import uuid

import pytest

from devtools.processes import free_port, serving
from devtools.seaweedfs import seaweedfs


@pytest.fixture
def filled(site):
    """Two objects; `abc` has three versions that share a file."""
    with site.store.change("abc") as change:
        change.add("a.txt", b"first")
        change.add("shared/b.txt", b"in every version")
    for content in (b"second", b"third"):
        with site.store.change("abc") as change:
            change.add("a.txt", content)
    site.store.deposit("xyz", b"another object", filename="x.txt")
    return site


@pytest.fixture
def replicated(filled):
    filled.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(filled.folder / "replica")
    filled.filestore("replicate")
    return filled


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """moto; or a real server, with S3_SERVER=seaweedfs."""
    if os.environ.get("S3_SERVER") == "seaweedfs":
        with seaweedfs(tmp_path_factory.mktemp("seaweedfs")) as url:
            yield url
        return
    port = free_port()
    url, command = f"http://127.0.0.1:{port}", [sys.executable, "-m", "moto.server", "-p", port]
    log = tmp_path_factory.mktemp("moto") / "moto.log"
    with serving([*command, "-H", "127.0.0.1"], url, log):
        yield url


@pytest.fixture(scope="session")
def s3_client(s3_server):
    from tests.replicas.buckets import client

    return client(s3_server)


@pytest.fixture
def bucket(site, s3_server, s3_client):
    name = f"test-{uuid.uuid4().hex}"
    s3_client.create_bucket(Bucket=name)
    site.settings |= {
        "AWS_ENDPOINT_URL": s3_server,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    return f"s3://{name}/binaries"


@pytest.fixture(params=["directory", "bucket"])
def replica(request, site):
    is_bucket = request.param == "bucket"
    return request.getfixturevalue("bucket") if is_bucket else str(site.folder / "replica")
