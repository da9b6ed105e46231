import shutil

import pytest
import requests

from tests.disks import digests_in, flip_bit, read, validate_store
from tests.released import installation
from tests.released.installation import DEPOSITED, HALF_RELINKED, MIGRATED, PURGED, WITHDRAWN
from tests.witness import assert_external, assert_in_fedora, labels_of

LIVE = {
    object_id: bodies
    for object_id, bodies in (MIGRATED | DEPOSITED).items()
    if object_id not in (WITHDRAWN, PURGED)
}


@pytest.fixture(params=installation.RELEASES)
def upgraded(site, bucket, request):
    installation.unpack(site, bucket, request.param)
    return site


def assert_holds_all(site):
    states = {each["id"]: each["state"] for each in site.filestore("ls", "--all", "--json").records}
    assert states == dict.fromkeys(LIVE, "live") | {WITHDRAWN: "withdrawn", PURGED: "purged"}
    for object_id, bodies in LIVE.items():
        for number, body in enumerate(bodies, 1):
            assert read(site.store, object_id, version=number) == body


def audit_every_copy(site):
    replicas = site.settings["REPOSITORY_FILESTORE_REPLICAS"].split(",")
    for words in [(), *(("--replica", each) for each in replicas)]:
        summary = site.filestore("audit", *words, "--json").summary
        assert (summary["ok"], summary["purged"]) == (len(LIVE) + 1, 1)


def test_the_released_store_and_replicas_are_sound_and_take_new_versions(upgraded):
    site = upgraded
    before = {path: sha for path, sha in digests_in(site.root).items() if "/versions/" in path}
    assert_holds_all(site)
    assert site.filestore("replicate", "--json").summary["versions"] == 0
    audit_every_copy(site)
    site.store.deposit("ark:/13030/é", b"third", filename="résumé.txt")
    site.filestore("revert", WITHDRAWN)
    assert read(site.store, WITHDRAWN) == b"hidden"
    assert site.filestore("replicate", "--json").summary["versions"] == 2
    audit_every_copy(site)
    validate_store(site.root)
    assert before.items() <= digests_in(site.root).items()


def test_the_released_index_still_shows_a_loss_and_the_replicas_mend_it(upgraded):
    shutil.rmtree(upgraded.directory(installation.RELINKED))
    flip_bit(upgraded.directory("ark:/13030/é") / "versions/1/data/résumé.txt")
    found = upgraded.filestore("audit", "--json", expect=1).records
    assert {each["code"] for each in found} == {"missing-object", "checksum-mismatch"}
    upgraded.filestore("audit", "--repair")
    assert_holds_all(upgraded)


@pytest.mark.parametrize(
    "replica", [0, pytest.param(1, marks=pytest.mark.long)], ids=["directory", "bucket"]
)
def test_a_released_replica_restores_the_whole_store(upgraded, replica):
    shutil.rmtree(upgraded.root)
    upgraded.filestore(
        "restore", upgraded.settings["REPOSITORY_FILESTORE_REPLICAS"].split(",")[replica]
    )
    assert_holds_all(upgraded)


@pytest.mark.long
def test_a_relink_that_the_release_left_half_done_is_finished(upgraded, start_fedora):
    site = upgraded
    with start_fedora(4, site.folder / "fedora") as fedora:
        states = installation.restore_fedora(site, fedora)
        site.serve()
        half_done = next(state.uri for state in states if state.id == HALF_RELINKED)
        assert labels_of(half_done) == ["version2", "version3"]
        assert site.migrate("status", "--json").records[0]["half_relinked"] == [HALF_RELINKED]
        assert site.migrate("run", "--json").summary["versions"] == 0
        assert_external(states)
        site.migrate("verify")
        old_link = f"{site.url}/rest{half_done.partition('/rest')[2]}/fcr:versions/version1"
        assert requests.get(old_link).content == b"one"
        site.migrate("rollback")
        assert_in_fedora(states)
    assert_holds_all(site)
