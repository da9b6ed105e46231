import hashlib
import random
import shutil
import sys

import pytest

from devtools.processes import FILESTORE
from filestore.store.commit import commit
from filestore.store.edits import Edit
from filestore.store.lookup import locate
from filestore.store.root import Root
from filestore.store.staging import staging_in
from tests.disks import digests_in, flip_bit, read
from tests.replicas.buckets import ARCHIVED, Bucket, faulty_s3, is_download
from tests.sites import wait_until

IMPATIENT = (
    sys.executable,
    "-c",
    "import s3fs, filestore.cli\n"
    "s3fs.S3FileSystem.retries, s3fs.S3FileSystem.read_timeout = 1, 2\n"
    "filestore.cli.main()",
)
LARGE = random.Random(1).randbytes(17 * 2**20)


@pytest.fixture
def cloud(filled, bucket, s3_client):
    """The store's replica, reached through `cloud.proxy`."""
    made = Bucket(s3_client, bucket)
    made.proxy = filled.enter_context(faulty_s3(filled.settings["AWS_ENDPOINT_URL"]))
    filled.settings |= {
        "REPOSITORY_FILESTORE_REPLICAS": bucket,
        "AWS_ENDPOINT_URL": made.proxy.url,
        "AWS_MAX_ATTEMPTS": 1,
    }
    return made


def downloads_answer(cloud, status, part=""):
    cloud.proxy.calls.clear()
    cloud.proxy.fault = lambda *call: status if is_download(*call) and part in call[1] else None


def test_a_repair_leaves_alone_what_it_may_not_read(filled, cloud):
    filled.filestore("replicate")
    downloads_answer(cloud, 403, "/content/")
    ended = filled.filestore("audit", "--replica", cloud.url, "--repair", "--json", expect=1)
    assert not cloud.proxy.writes
    assert ended.summary["could-not-check"] == 2
    flip_bit(filled.directory("xyz") / "data/x.txt")
    said = filled.filestore("audit", "--repair", expect=1).output
    assert "could not be read" in said and "no good copy" not in said


def test_archived_content_is_an_outcome_of_its_own(filled, cloud):
    filled.filestore("replicate")
    downloads_answer(cloud, ARCHIVED, "/content/")
    ended = filled.filestore("audit", "--replica", cloud.url, "--repair", "--json", expect=1)
    assert {(each["outcome"], each["code"]) for each in ended.records} == {("archived",) * 2}
    assert "restore-object" in ended.records[0]["message"]
    assert not cloud.proxy.writes
    flip_bit(filled.directory("xyz") / "data/x.txt")
    said = filled.filestore("audit", "--repair", expect=1).output
    assert "archived" in said and "no good copy" not in said


def test_replication_goes_on_to_a_bucket_that_is_wholly_archived(filled, cloud):
    filled.filestore("replicate")
    archived = cloud.keys()
    cloud.proxy.fault = lambda method, path: (
        ARCHIVED if is_download(method, path) and path.split("/", 2)[2] in archived else None
    )
    with filled.store.change("abc") as change:
        change.add("a.txt", b"first")
        change.add("new.txt", b"new")
    summary = filled.filestore("replicate", "--json").summary
    assert (summary["versions"], summary["bytes"]) == (1, 3)
    cloud.proxy.mend()
    filled.filestore("audit", "--replica", cloud.url)


def test_a_purge_takes_a_buckets_old_versions_or_says_that_they_remain(filled, cloud):
    cloud.keep_versions()
    filled.filestore("replicate")
    cloud.proxy.fault = lambda method, path: 403 if "versionId=" in path else None
    assert "remain" in filled.filestore("purge", "abc", "--yes", "--replicas", expect=1).errors
    assert "unfinished-purge" in filled.filestore("audit", "--max-age", "1d", expect=1).output
    cloud.proxy.mend()
    filled.filestore("purge", "abc", "--yes", "--replicas")
    kept = {key.partition("/abc/")[2] for key in cloud.versioned_keys()}
    assert kept == {"", "tombstone.json"}
    filled.filestore("audit", "--all-copies")


@pytest.mark.parametrize("then", [("replicate",), ("purge", "film", "--yes", "--replicas")])
def test_the_parts_of_an_upload_that_was_stopped_are_removed(filled, cloud, then):
    filled.store.deposit("film", LARGE)
    cloud.call("create_multipart_upload", Key="binaries/someone/elses")
    cloud.proxy.fault = lambda method, path: "stall" if "partNumber=2" in path else None
    process = filled.start(FILESTORE, "replicate")
    wait_until(lambda: any("partNumber=2" in path for _, path in cloud.proxy.writes))
    process.terminate()
    process.wait()
    assert len(cloud.uploads()) == 2
    cloud.proxy.mend()
    filled.filestore(*then)
    assert cloud.uploads() == ["binaries/someone/elses"]


def test_an_upload_that_times_out_is_aborted_and_its_cause_named(filled, cloud):
    filled.store.deposit("film", LARGE)
    cloud.proxy.fault = lambda method, path: "stall" if "partNumber=2" in path else None
    said = filled.run(IMPATIENT, "replicate", expect=1).output
    assert "timeout" in said.lower()
    assert not cloud.uploads()
    cloud.proxy.fault = lambda method, path: (
        403 if method == "POST" and "uploadId" in path else None
    )
    filled.filestore("replicate", expect=1)
    assert not cloud.uploads()


def test_a_tag_file_whose_key_would_be_too_long_is_sent(filled, cloud):
    root, path = Root(str(filled.root)), "source/" + "/".join(["é" * 100] * 6)
    with staging_in(root) as staging:
        commit(staging, locate(root, "long"), "long", [Edit(tag_files={path: b"described"})])
    cloud.proxy.fault = lambda method, path: 403 if path.count("%C3%A9") > 512 else None
    before = digests_in(filled.root)
    filled.filestore("replicate")
    assert any(key.endswith(hashlib.sha256(b"described").hexdigest()) for key in cloud.etags())
    shutil.rmtree(filled.root)
    filled.filestore("restore", cloud.url)
    assert digests_in(filled.root) == before
    assert read(filled.store, "xyz") == b"another object"
    filled.filestore("audit", "--replica", cloud.url)


def test_damage_is_not_forgotten_when_its_key_is_archived(filled, cloud):
    filled.filestore("replicate")
    key = next(key for key in cloud.etags() if "/xyz/content/" in key)
    cloud.call("put_object", Key=key, Body=b"rotten")
    filled.filestore("audit", "--replica", cloud.url, expect=1)
    downloads_answer(cloud, ARCHIVED, "/content/")
    summary = filled.filestore("audit", "--replica", cloud.url, "--json", expect=1).summary
    assert (summary["archived"], summary["damaged"]) == (1, 1)
