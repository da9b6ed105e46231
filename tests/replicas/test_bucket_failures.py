"""Each request to a bucket fails in turn, and goes on failing if it is repeated."""

import random
import shutil
import subprocess
import sys

import pytest
import s3fs

from filestore.cli import main
from filestore.replicas import bucket_client
from tests.disks import digests_in, flip_bit
from tests.replicas.buckets import ARCHIVED, Bucket, faulty_s3, is_download

FAULTS = {"403": 403, "500": 500, "timeout": "stall", "archived": ARCHIVED}
ONE = ("--workers", "1")


def content_key(site, object_id):
    place = site.directory(object_id).relative_to(site.root)
    return f"binaries/{place}/content/{site.store.version(object_id).file().sha256}"


def replicate(site, cloud):
    site.store.deposit("abc", b"third", filename="a")
    site.store.deposit("new", b"new", filename="a")
    return "replicate", *ONE


def audit(site, cloud):
    return "audit", "--replica", cloud.url, *ONE


def repair_the_store(site, cloud):
    flip_bit(site.directory("abc") / "versions/1/data/a")
    return "audit", "--repair", *ONE


def repair_the_bucket(site, cloud):
    cloud.call("put_object", Key=content_key(site, "abc"), Body=b"rotten")
    return "audit", "--replica", cloud.url, "--repair", *ONE


def purge(site, cloud):
    return "purge", "abc", "--yes", "--replicas"


class Trial:
    """One command, run again and again from the same state, in this process for speed."""

    def __init__(self, site, cloud, proxy, monkeypatch):
        self.site, self.cloud, self.proxy, self.patch = site, cloud, proxy, monkeypatch

    def run(self, *words):
        self.patch.setattr(sys, "argv", ["filestore", *words])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code

    def state(self):
        held = self.cloud.etags() | digests_in(self.site.root)
        passing = ("/events/", "/quarantine/", ".filestore", "tombstone")
        return {path: held[path] for path in held if not any(map(path.__contains__, passing))}

    def save(self):
        self.saved, self.etags = self.cloud.contents(), self.cloud.etags()
        subprocess.run(["cp", "-a", self.site.root, self.site.folder / "saved"], check=True)

    def reset(self):
        self.proxy.mend()
        self.proxy.calls.clear()
        shutil.rmtree(self.site.root)
        subprocess.run(["cp", "-a", self.site.folder / "saved", self.site.root], check=True)
        now = self.cloud.etags()
        for key in now.keys() - self.saved.keys():
            self.cloud.call("delete_object", Key=key)
        for key, data in self.saved.items():
            if now.get(key) != self.etags[key]:
                self.cloud.call("put_object", Key=key, Body=data)

    def fail(self, step, fault):
        calls = self.proxy.calls
        self.proxy.fault = lambda *call: fault if call in calls[step : step + 1] else None


@pytest.fixture
def trial(site, bucket, s3_client, monkeypatch):
    proxy = site.enter_context(faulty_s3(site.settings["AWS_ENDPOINT_URL"]))
    site.settings |= {"REPOSITORY_FILESTORE_REPLICAS": bucket, "AWS_ENDPOINT_URL": proxy.url}
    for name, value in (site.settings | {"AWS_MAX_ATTEMPTS": "1"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    bucket_client._filesystem.cache_clear()
    for object_id, content in [("abc", b"first"), ("abc", b"second"), ("abcd", b"next door")]:
        site.store.deposit(object_id, content, filename="a")
    yield Trial(site, Bucket(s3_client, bucket), proxy, monkeypatch)
    bucket_client._filesystem.cache_clear()


@pytest.mark.parametrize("sample", [1, pytest.param(None, marks=pytest.mark.long)])
@pytest.mark.parametrize("scene", [replicate, audit, repair_the_store, repair_the_bucket, purge])
def test_no_failure_costs_a_good_copy_or_ends_in_success(trial, scene, sample):
    assert trial.run("replicate") == 0
    if not sample:
        # Only now: SeaweedFS is slow over a bucket's first write.
        trial.patch.setattr(s3fs.S3FileSystem, "read_timeout", 2)
        bucket_client._filesystem.cache_clear()
    words = scene(trial.site, trial.cloud)
    trial.save()
    before = trial.state()
    trial.reset()
    assert trial.run(*words) == 0
    calls, goal = [*trial.proxy.calls], trial.state()
    good = {path: digest for path, digest in goal.items() if before.get(path) == digest}
    dice = random.Random(scene.__name__)
    for name, fault in FAULTS.items():
        steps = [n for n, call in enumerate(calls) if fault != ARCHIVED or is_download(*call)]
        if sample and fault == "stall":
            continue  # each is a long wait
        for step in dice.sample(steps, sample or len(steps)):
            trial.reset()
            trial.fail(step, fault)
            status, state = trial.run(*words), trial.state()
            case = name, trial.proxy.calls[step]
            assert good.items() <= state.items(), case
            # Archived bytes are not lost, and the bucket's own checksum may stand in for them.
            assert status or (fault == ARCHIVED and state == goal), case
            trial.proxy.mend()
            assert (trial.run(*words), trial.state()) == (0, goal), case
