import re
import shlex
import shutil

import pytest

from devtools.processes import PROJECT
from tests.disks import flip_bit


@pytest.fixture
def safe(filled):
    """Three copies, each found good."""
    for name in ("second", "third one"):
        filled.filestore("replicate", name)
    filled.filestore("audit", "--all-copies")
    return filled


def states(site, *words, expect=1):
    records = site.filestore("health", "--json", *words, expect=expect).records
    return {each["id"]: [place["state"] for place in each["places"]] for each in records}


def follow_the_advice(site, status=1):
    for command in re.findall("`filestore (.*?)`", site.filestore("health", expect=status).output):
        site.filestore(*shlex.split(command))
    site.filestore("health")


@pytest.mark.integration
def test_whether_everything_has_three_copies(safe):
    ended = safe.filestore("health", "--copies", 3, "--json")
    assert [(each["id"], each["copies"]) for each in ended.records] == [("abc", 3), ("xyz", 3)]
    assert all(place["checked"] for each in ended.records for place in each["places"])
    assert "1 more replica" in safe.filestore("health", "--copies", 4, expect=1).output
    assert states(safe, "--max-age", "0.01s")["abc"] == ["overdue"] * 3
    safe.store.deposit("xyz", b"newer", filename="x.txt")
    assert states(safe)["xyz"] == ["not-checked", "behind", "behind"]
    safe.filestore("replicate", "second")
    assert states(safe)["xyz"] == ["not-checked", "not-checked", "behind"]
    follow_the_advice(safe)


def test_the_shipped_timer_brings_every_copy_to_health_and_keeps_it_there(replicated):
    unit = (PROJECT / "config/filestore-audit.service").read_text()
    for body in (b"newer", b"newest"):
        replicated.store.deposit("xyz", body, filename="x.txt")
        for command in re.findall(r"^ExecStart=-?\S+ (.*)", unit, re.MULTILINE):
            replicated.filestore(*shlex.split(command))
        replicated.filestore("health", "--copies", 2)


@pytest.mark.integration
def test_what_is_damaged_and_what_to_do(safe):
    flip_bit(safe.directory("xyz") / "data/x.txt")
    flip_bit(safe.folder / "third one/ab/c_/__/__/abc/versions/1/data/a.txt")
    safe.filestore("audit", expect=1)
    safe.filestore("audit", "--replica", "third one", expect=1)
    assert states(safe, "--copies", 1) == {
        "abc": ["good", "good", "damaged"],
        "xyz": ["damaged", "good", "good"],
    }
    assert "store: damaged (data/x.txt)" in safe.filestore("health", expect=1).output
    follow_the_advice(safe)


@pytest.mark.integration
def test_missing_evidence_is_never_health(safe):
    (safe.folder / "second").rename(safe.folder / "unmounted")
    assert states(safe, "--copies", 2)["abc"] == ["good", "unreachable", "good"]
    (safe.folder / "unmounted").rename(safe.folder / "second")
    shutil.rmtree(safe.directory("xyz"))
    assert states(safe)["xyz"] == ["unreadable", "good", "good"]
    follow_the_advice(safe)
    (safe.root / ".filestore/index.sqlite").write_bytes(b"not a database" * 1000)
    assert "unknown" in safe.filestore("health", expect=2).output
    follow_the_advice(safe, status=2)


@pytest.mark.integration
def test_a_store_that_was_never_audited_is_not_known_to_be_well(filled):
    assert states(filled) == {"abc": ["not-checked"], "xyz": ["not-checked"]}
    follow_the_advice(filled)


@pytest.mark.integration
def test_a_replica_on_the_stores_own_volume_is_no_second_copy_except_in_a_trial(safe):
    del safe.settings["REPOSITORY_FILESTORE_TRIAL"]
    ended = safe.filestore("health", "--json", expect=1)
    assert [each["copies"] for each in ended.records] == [1, 1]
    assert [each["state"] for each in ended.records[0]["places"]] == ["good", *["same-volume"] * 2]
    assert "REPOSITORY_FILESTORE_TRIAL=true" in ended.summary["next"][-1]
    safe.filestore("health", "--copies", 1)
    safe.filestore("health", "--copies", 3, "--trial")
