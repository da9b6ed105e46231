import random
import shutil
import subprocess
import textwrap
from itertools import count

import bagit
import fsspec
import pytest
import requests

from devtools.processes import FILESTORE
from filestore import Store
from tests.disks import (
    digests_in,
    flip_bit,
    objects_in,
    read,
    space_used,
    validate_store,
    validate_versions,
)
from tests.fixity.test_audit import codes
from tests.proxy import proxy_to
from tests.sites import wait_until


def s3_of(site):
    endpoint = site.settings["AWS_ENDPOINT_URL"]
    options = {"key": "testing", "secret": "testing", "use_listings_cache": False}
    return fsspec.filesystem("s3", endpoint_url=endpoint, **options)


def test_a_store_that_is_deleted_comes_back_identical_and_no_larger(filled, replica):
    store, large = filled.store, random.Random(1).randbytes(9 * 2**20)
    for content in (large, b"", large):
        store.deposit("ark:/書類 50%", content, filename="a b#c?.bin")
    store.withdraw("xyz")
    before, space = digests_in(filled.root), space_used(filled.root)
    assert filled.filestore("replicate", replica, "--json").summary["bytes"] < 10 * 2**20
    shutil.rmtree(filled.root)
    filled.filestore("restore", replica)
    assert digests_in(filled.root) == before
    assert space_used(filled.root) == pytest.approx(space, rel=0.05)
    validate_store(filled.root)


def test_only_what_is_new_is_sent(filled, replica):
    def sent():
        summary = filled.filestore("replicate", replica, "--json").summary
        return summary["versions"], summary["bytes"]

    assert sent() == (4, 46)
    assert sent() == (0, 0)
    with filled.store.change("abc") as change:
        change.add("again.txt", b"first")
        change.add("new.txt", b"new")
    assert sent() == (1, 3)


def test_damage_is_never_sent(filled, replica):
    flip_bit(filled.directory("abc") / "versions/2/data/a.txt")
    ended = filled.filestore("replicate", replica, "--json", expect=1)
    assert (codes(ended), ended.summary["versions"]) == ({"not-sent"}, 3)
    found = filled.filestore("audit", "--replica", replica, "--json", expect=1)
    assert codes(found) == {"missing-version"}
    flip_bit(filled.directory("abc") / "versions/2/data/a.txt")
    filled.filestore("replicate", replica)
    filled.filestore("audit", "--replica", replica)


def test_the_store_and_a_replica_repair_each_other(filled, replica):
    filled.settings["REPOSITORY_FILESTORE_REPLICAS"] = replica
    filled.filestore("replicate")
    if replica.startswith("s3:"):
        digest = filled.store.version("xyz").file().sha256
        s3_of(filled).pipe_file(f"{replica}/xy/z_/__/__/xyz/content/{digest}", b"ANOTHER OBJECT")
    else:
        flip_bit(filled.folder / "replica/xy/z_/__/__/xyz/data/x.txt")
    flip_bit(filled.directory("abc") / "data/a.txt")
    found = filled.filestore("audit", "--replica", replica, "--json", expect=1)
    assert codes(found) == {"checksum-mismatch"}
    filled.filestore("audit", "--replica", replica, "--repair")
    filled.filestore("audit", "--repair")
    shutil.rmtree(filled.directory("xyz"))
    filled.filestore("restore", replica, "xyz")
    assert [read(filled.store, "abc", "a.txt"), read(filled.store, "xyz")] == [
        b"third",
        b"another object",
    ]


@pytest.mark.integration
def test_a_replication_killed_anywhere_shows_only_whole_versions(replicated):
    replica, aside = replicated.folder / "replica", replicated.folder / "aside"
    replica.rename(aside)
    replicated.store.deposit("xyz", b"a second version", filename="x.txt")
    replicated.store.deposit("new", b"a new object", filename="n.txt")
    for step in count(1, 3):
        shutil.rmtree(replica, ignore_errors=True)
        subprocess.run(["cp", "-a", aside, replica], check=True)
        if not replicated.crash(step, "replicate", "--workers", 1):
            break
        assert sum(map(validate_versions, objects_in(replica))) >= 4
        replicated.filestore("replicate", "--workers", 1)
        assert digests_in(replica) == digests_in(replicated.root)
    assert step > 40


def test_a_replication_to_a_bucket_that_is_killed_is_finished_by_the_next(filled, bucket):
    proxy = filled.enter_context(proxy_to(filled.settings["AWS_ENDPOINT_URL"]))
    proxy.fault = lambda method, path: "stall" if "versions/2/version.json" in path else None
    process = filled.start(FILESTORE, "replicate", bucket, AWS_ENDPOINT_URL=proxy.url)
    wait_until(lambda: any("versions/2/version.json" in path for _, path in proxy.writes))
    process.kill()
    other = filled.folder / "other"
    filled.filestore("restore", bucket, "abc", REPOSITORY_FILESTORE=other)
    assert len(Store(other).versions("abc")) == 1
    filled.filestore("replicate", bucket)
    filled.filestore("restore", bucket, REPOSITORY_FILESTORE=other)
    assert [read(Store(other), "abc", "a.txt"), read(Store(other), "xyz")] == [
        b"third",
        b"another object",
    ]


def test_a_bucket_can_be_read_by_following_its_readme(filled, bucket):
    filled.filestore("replicate", bucket)
    s3_of(filled).get(bucket, str(copy := filled.folder / "download"), recursive=True)
    readme = (copy / "README.txt").read_text()
    recipe = textwrap.dedent(readme.split("run:\n\n")[1].split("\n\n")[0])
    version = copy / "ab/c_/__/__/abc/versions/3"
    subprocess.run(["sh", "-ec", recipe], cwd=version, check=True)
    bagit.Bag(str(version)).validate()


def test_a_directory_replica_can_be_served(replicated):
    url = replicated.filestore("url", "xyz").output.strip()
    replicated.settings["REPOSITORY_FILESTORE"] = str(replicated.folder / "replica")
    replicated.serve()
    assert requests.get(url).content == b"another object"


def test_a_place_that_is_not_our_replica_is_refused(replicated, bucket):
    Store(replicated.folder / "theirs").deposit("abc", b"")
    replicated.write("documents/thesis.pdf", b"")
    shutil.rmtree(replicated.folder / "replica")
    for place, cause in [
        ("theirs", "another store"),
        ("documents", "not a filestore"),
        ("store/inside", "overlaps"),
        ("ftp://host/x", "cannot be a replica"),
        ("s3://no-such-bucket/x", "does not exist"),
        ("replica", "--new"),
    ]:
        assert cause in replicated.filestore("replicate", place, expect=2).errors
    replicated.filestore("replicate", "--new")


def test_a_rival_history_in_a_replica_is_never_overwritten(replicated):
    Store(replicated.folder / "replica").deposit("xyz", b"theirs")
    replicated.store.deposit("xyz", b"ours")
    assert codes(replicated.filestore("replicate", "--json", expect=1)) == {"diverged"}
    replicated.filestore("audit", "--repair")
    replicated.filestore("restore", "replica", expect=None)
    assert read(replicated.store, "xyz", role="original") == b"ours"
    assert read(Store(replicated.folder / "replica"), "xyz") == b"theirs"


def test_new_objects_that_share_their_syncs_arrive_as_they_would_alone(filled):
    for number in range(8):
        filled.store.deposit(f"page{number}", b"%d" % number, filename="a")
    filled.store.deposit("large", bytes(3 * 2**20))
    filled.filestore("purge", "page0", "--yes")
    flip_bit(filled.directory("page1") / "data/a")
    ended = filled.filestore("replicate", "replica", "--json", expect=1)
    assert [(each["id"], each["code"]) for each in ended.records] == [("page1", "not-sent")]
    totals = [ended.summary[key] for key in ("objects", "versions", "bytes", "purged")]
    assert totals == [11, 11, 46 + 6 + 3 * 2**20, 1]
    flip_bit(filled.directory("page1") / "data/a")
    filled.filestore("replicate", "replica", "--changed")
    assert digests_in(filled.folder / "replica") == digests_in(filled.root)
    validate_store(filled.folder / "replica")
