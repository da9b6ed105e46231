import shutil

import pytest
from lxml import etree

from devtools.old_stores import write_snapshot
from filestore.store import sidecars
from tests.disks import files_in, flip_bit


def checks(site, object_id, **settings):
    events = site.filestore("events", object_id, "--json", **settings).records
    return [(each["replica"], each["outcome"]) for each in events if each["type"] == "fixity check"]


@pytest.mark.integration
def test_every_check_of_every_copy_outlives_the_index_and_the_store(replicated):
    site, replica = replicated, str(replicated.folder / "replica")
    site.filestore("audit")
    site.filestore("audit", "--replica", replica)
    flip_bit(site.directory("xyz") / "data/x.txt")
    site.filestore("audit", "xyz", expect=1)
    site.filestore("audit", "--repair")
    site.filestore("audit", "xyz")
    history = [
        (None, "success"),
        (replica, "success"),
        (None, "fail"),
        (None, "fail"),
        (None, "success"),
    ]
    assert checks(site, "xyz") == history
    assert len(files_in(site.root / ".filestore-records")) == 1
    (site.root / ".filestore/index.sqlite").unlink()
    site.filestore("reindex")
    assert checks(site, "xyz") == history
    premis = etree.fromstring(site.filestore("events", "xyz", "--premis").data)
    assert [each.text for each in premis.iter("{*}eventType")].count("fixity check") == 5

    site.filestore("replicate")
    restored = {"REPOSITORY_FILESTORE": site.folder / "restored"}
    site.filestore("restore", replica, **restored)
    assert checks(site, "xyz", **restored)[:5] == history
    [own, _] = site.filestore("health", "--json", expect=1, **restored).records[0]["places"]
    assert own["state"] == "not-checked"


def test_a_record_that_was_cut_off_costs_only_itself(filled):
    filled.filestore("audit", "xyz")
    [records] = files_in(filled.root / ".filestore-records")
    records.write_bytes(records.read_bytes() + records.read_bytes()[:40])
    assert len(checks(filled, "xyz")) == 1
    filled.filestore("audit", "xyz")
    (filled.root / ".filestore/index.sqlite").unlink()
    assert len(checks(filled, "xyz")) == 2


def test_a_lost_object_still_has_its_checks(filled):
    filled.filestore("audit")
    shutil.rmtree(filled.directory("xyz"))
    filled.filestore("audit", expect=1)
    assert checks(filled, "xyz") == [(None, "success"), (None, "fail")]
    filled.filestore("events", "absent", expect=1)


@pytest.mark.long
def test_a_replica_that_was_started_afresh_is_not_good_by_its_old_checks(replicated):
    replicated.filestore("audit", "--replica", "replica")
    shutil.rmtree(replicated.folder / "replica")
    replicated.filestore("replicate", "--new")
    for state in ("not-checked", "behind"):
        [record, _] = replicated.filestore("health", "--json", expect=1).records
        assert record["places"][1]["state"] == state
        (replicated.root / ".filestore/index.sqlite").unlink()


def test_premis_keeps_the_word_migration_for_a_change_of_format(site):
    write_snapshot(site.folder / "boar", 1, "photos", {"a.jpg": b"a photo"})
    site.migrate("from-boar", "boar")
    name, data = sidecars.event("snapshot", label="version1", version=1, description="A long text")
    site.write(site.directory("photos") / name, data)
    listed = site.filestore("events", "photos", "--json")
    assert [each["type"] for each in listed.records] == ["migration", "snapshot"]
    assert "long text" not in listed.output
    premis = etree.fromstring(site.filestore("events", "photos", "--premis").data)
    types = [each.text for each in premis.iter("{*}eventType")]
    assert types == ["ingestion", "metadata modification"]


def test_half_a_purge_is_not_told_as_a_whole_one(filled):
    filled.filestore("purge", "xyz", "--yes")
    filled.write(filled.directory("xyz") / "data/x.txt", b"another object")
    assert "bytes remain" in filled.filestore("events", "xyz").output
    assert "half-purged" in filled.filestore("health", expect=1).output
