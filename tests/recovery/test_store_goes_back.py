"""The store is restored from a replica or a backup, and Fedora is newer."""

import json

import pytest

from tests.disks import read
from tests.recovery.rig import RefusedError

A, B, C, D = "aa00000a1", "bb00000b2", "cc00000c3", "dd00000d4"


def test_a_lost_version_is_named_until_its_loss_is_accepted_and_its_number_is_never_reused(rig):
    site, app = rig.site, rig.app
    app.create(A, b"first")
    app.snapshot(A, "version1")
    app.create(B, b"untouched")
    rig.replicate()
    app.upload(A, b"second")
    app.snapshot(A, "version2")
    app.create(C, b"only Fedora knows of it")
    link = app.link(A)
    rig.restore_store()

    with pytest.raises(RefusedError, match="recover"):
        app.upload(A, b"third")
    assert "recover" in site.filestore("put", A, site.write("a.png", b"third"), expect=1).errors
    with pytest.raises(Exception, match="recover"):
        site.adapter().deposit(C, b"third", "a.png")
    app.upload(B, b"the rest goes on")
    site.filestore("audit")
    for ended in (
        site.filestore("health", expect=1),
        site.migrate("verify", expect=1),
        site.migrate("run", expect=1),
    ):
        assert A in ended.output and "recover" in ended.output
    assert "recover" in site.filestore("retire", "fedora", expect=1).errors
    for words in (["--dry-run"], []):
        codes = rig.recover(*words, expect=1)
        assert codes[A] == codes[C] == {"missing-from-store"}

    assert "lost" in rig.recover("--accept-loss", A, C)[A]
    app.upload(A, b"third")
    app.snapshot(A, "version3")
    assert [app.content(A, f"version{n}") for n in (1, 2, 3)] == [b"first", 410, b"third"]
    assert [app.read(each) for each in (link, link.partition("?")[0])] == [410, 404]
    assert "loss was accepted" in site.filestore("events", A).output
    rig.replicate()
    site.migrate("verify")
    site.filestore("audit", "--all-copies")
    site.filestore("health")


def test_a_link_refuses_other_bytes_that_took_its_number(rig):
    rig.app.create(A, b"first")
    copy = rig.back_up_store()
    rig.app.upload(A, b"second")
    link = rig.app.link(A)
    rig.restore_store(copy)
    rig.site.filestore("put", A, rig.site.write("a.png", b"other"))
    assert rig.app.read(link.partition("?")[0]) == b"other"
    assert (rig.app.read(link), rig.app.content(A)) == (404, 500)


def test_takedowns_purges_deletions_and_versions_come_back_from_a_replica_or_fedora(rig):
    site, app = rig.site, rig.app
    for name in (A, B, C, D):
        app.create(name, b"yesterday")
    rig.replicate()
    copy = rig.back_up_store()
    site.filestore("rm", A)
    site.filestore("purge", B, "--yes")
    app.upload(C, b"today")
    rig.replicate()
    app.delete(D)
    rig.restore_store(copy)

    said = site.filestore("health", expect=1).output
    assert all(name in said for name in (A, B, C)) and "recover" in said
    with pytest.raises(RefusedError, match="recover"):
        app.upload(A, b"a thumbnail", "thumbnail")
    before = list(site.store.ids())
    assert rig.recover("--dry-run").keys() >= {A, B, C, D}
    assert list(site.store.ids()) == before
    assert rig.recover().keys() >= {A, B, C, D}
    assert [app.read(f"{site.url}/external/{name}") for name in (A, B, C, D)] == [
        410,
        410,
        b"today",
        410,
    ]
    assert rig.recover() == {}
    rig.replicate()
    site.filestore("audit", "--all-copies")
    site.filestore("health")


def test_a_store_that_is_lost_comes_back_by_recover_alone_and_goes_on_keeping_metadata(rig):
    rig.app.create(A, b"bytes")
    rig.replicate()
    rig.app.retitle(A, "Only in Fedora")
    rig.settle()
    rig.stop()
    rig.site.root.rename(rig.site.folder / "lost")
    assert A in rig.recover()
    rig.start()
    assert rig.site.store.version(A).metadata["title"] == ["Only in Fedora"]
    rig.app.create(B, b"bytes", "Made afterwards")
    rig.settle()
    assert rig.site.store.version(B).metadata["title"] == ["Made afterwards"]


def two_histories(site):
    """With no Fedora: the replica has `second`, and the restored store `other` under its number."""
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(site.folder / "replica")
    site.store.deposit(A, b"first", filename="a.txt")
    site.filestore("replicate")
    site.filestore("replicate", site.folder / "late")
    site.store.deposit(A, b"second", filename="a.txt")
    site.store.deposit(A, b"small", filename="t.txt", role="thumbnail")
    site.filestore("replicate", site.folder / "replica")
    site.root.rename(site.folder / "lost")
    site.filestore("restore", site.folder / "late")
    site.store.deposit(A, b"other", filename="a.txt")


def assert_joined(site):
    bodies = [read(site.store, A, version=number) for number in (1, 2, 3, 4)]
    assert bodies == [b"first", b"second", b"second", b"other"]
    assert (site.store.version(A).number, read(site.store, A, role="thumbnail")) == (4, b"small")


@pytest.mark.integration
def test_two_histories_are_joined_and_every_replica_takes_the_result(site):
    two_histories(site)
    site.filestore("replicate", site.folder / "late")
    assert "changed-in-both" in site.migrate("recover").output
    assert_joined(site)
    assert "Nothing to recover" in site.migrate("recover").output
    for replica in ("replica", "late"):
        site.filestore("replicate", site.folder / replica, expect=None)
    site.filestore("audit", "--all-copies")
    site.filestore("health")


@pytest.mark.integration
def test_a_purge_reaches_a_history_that_a_replica_has_set_aside(site):
    two_histories(site)
    site.filestore("replicate", site.folder / "late")
    site.migrate("recover")
    site.filestore("replicate", site.folder / "late", expect=None)
    aside = site.folder / "late/.filestore/set-aside"
    assert list(aside.iterdir())
    site.filestore("purge", A, "--yes")
    site.filestore("replicate", site.folder / "late", "--purge")
    assert list(aside.iterdir()) == []


def test_a_loss_names_what_is_still_missing_after_the_replica_gave_what_it_had(rig):
    rig.app.create(A, b"first")
    copy = rig.back_up_store()
    rig.app.upload(A, b"replicated")
    rig.app.snapshot(A, "version1")
    replicated = rig.app.link(A)
    rig.replicate()
    rig.app.upload(A, b"lost")
    lost = rig.app.link(A)
    rig.restore_store(copy)
    with pytest.raises(RefusedError):
        rig.app.upload(A, b"held")
    said = rig.site.migrate("recover", expect=1).output
    assert (lost in said, replicated in said) == (True, False)


@pytest.mark.parametrize("stride", [23, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.integration
def test_a_joining_that_is_killed_is_finished_by_the_next_recovery(site, stride):
    two_histories(site)
    step = 1
    while site.crash(step, "recover", CRASHING="migrate"):
        step += stride
    assert step > stride * 2
    site.migrate("recover")
    assert_joined(site)
    site.filestore("audit")


def test_a_loss_that_only_an_audit_knows_of_can_be_accepted(site):
    site.store.deposit(A, b"gone", filename="a.txt")
    site.filestore("audit")
    site.directory(A).rename(site.folder / "vanished")
    site.filestore("audit", expect=1)
    assert f"--accept-loss {A}" in site.migrate("recover", expect=1).output
    site.migrate("recover", "--accept-loss", A)
    assert site.store.deposit(A, b"new", filename="a.txt").number == 2
    site.filestore("audit")
    (event,) = (site.directory(A) / "events").glob("*-loss.json")
    assert json.loads(event.read_text())["detail"] == "versions 1 to 1"
