"""Fedora is restored from a backup, or lost, and the store is newer."""

import os
import signal
import uuid

import pytest

from devtools.processes import MIGRATE
from tests.disks import digests_in
from tests.migrate.metadata.graphs import users_graph
from tests.recovery.rig import RefusedError, Rig
from tests.sites import wait_until

A, B, C, D, E = "aa00000a1", "bb00000b2", "cc00000c3", "dd00000d4", "ee00000e5"


def bags(site):
    return {path: sha for path, sha in digests_in(site.root).items() if "/versions/" in path}


def a_day_passes(rig):
    """Return yesterday's backup of Fedora, after a day with every kind of write."""
    app = rig.app
    for name in (A, B, C, E):
        app.create(name, b"yesterday", public=True)
    app.snapshot(A, "version1")
    app.upload(A, b"small", "thumbnail")
    copy = rig.back_up_fedora()
    app.close(A)
    app.upload(A, b"today")
    app.snapshot(A, "version2")
    app.retitle(A, "Today's title")
    app.delete(B)
    app.delete(C)
    app.eradicate(C)
    app.create(C, b"another thing", "Under the same id")
    app.create(D, b"new today", public=True)
    rig.settle()
    return copy


def test_nothing_of_today_is_undone_and_recover_gives_it_back_to_fedora(rig):
    site, app = rig.site, rig.app
    copy = a_day_passes(rig)
    graph, before = users_graph(rig.url), bags(site)
    rig.restore_fedora(copy)

    assert "recover" in site.filestore("health", expect=1).output
    for words in (["verify"], ["run", "--with-metadata", "--withdraw-deleted"]):
        records = site.migrate(*words, "--json", expect=1).records
        failed = {each["id"]: str(each) for each in records if each["result"] == "failed"}
        assert failed.keys() >= {A, B, C, D} and E not in failed
        assert all(
            "recover" in failed[name] and "filestore rm" not in failed[name] for name in (A, B, C)
        )
    for write in (
        lambda: app.describe(A, "x"),
        lambda: app.call("DELETE", app.binary(A, "thumbnail")),
        lambda: app.create(D, b"x"),
    ):
        with pytest.raises(RefusedError, match="recover"):
            write()
    assert "recover" in site.migrate("rebuild", expect=2).errors
    assert rig.recover("--dry-run").keys() >= {A, B, C, D}
    assert (bags(site).items() >= before.items(), app.title(A)) == (True, "A title")
    assert [app.read(f"{site.url}/external/{name}") for name in (A, B)] == [b"today", 410]

    killed = site.start(MIGRATE, "recover", "--workers", 1)
    wait_until(lambda: app.title(A) != "A title" or killed.poll() is not None)
    killed.kill()
    killed.wait()
    codes = rig.recover()
    assert codes.keys() >= {C, D} and E not in codes
    assert not any(own & {"closed", "changed-in-both"} for own in codes.values())
    assert users_graph(rig.url) == graph
    assert [app.content(A, f"version{number}") for number in (1, 2)] == [b"yesterday", b"today"]
    app.upload(A, b"tomorrow")
    site.migrate("verify")


def test_what_was_written_to_the_restored_fedora_is_kept_too(rig):
    site, app = rig.site, rig.app
    copy = a_day_passes(rig)
    app.retitle(E, "Today's title")
    rig.restore_fedora(copy)
    rig.bypass.upload(A, b"only Fedora has this")
    rig.bypass.retitle(E, "Only Fedora has this")
    codes = rig.recover()
    assert "changed-in-both" in codes[A] & codes[E]
    assert (app.content(A), app.content(A, "version2")) == (b"only Fedora has this", b"today")
    assert (app.title(A), app.public_permissions(A)) == ("Today's title", [])
    titles = [each.metadata["title"] for each in site.store.versions(E)[-2:]]
    assert titles == [["Today's title"], ["Only Fedora has this"]] == [titles[0], [app.title(E)]]


def test_a_fedora_from_before_the_migration_gets_the_newer_files_without_metadata(
    site, emptied_fedora4
):
    rig = Rig(site, emptied_fedora4, with_metadata=False)
    rig.bypass.create(A, b"yesterday")
    rig.bypass.snapshot(A, "version1")
    copy = rig.back_up_fedora()
    site.migrate("run")
    rig.app.upload(A, b"today")
    rig.app.snapshot(A, "version2")
    site.adapter().deposit(B, b"deposited", "b.txt")
    rig.restore_fedora(copy)
    site.migrate("run", expect=1)
    assert site.failures.keys() == {A, B}
    assert rig.recover().keys() == {A, B}
    assert [rig.app.content(A, each) for each in ("version1", "version2", None)] == [
        b"yesterday",
        b"today",
        b"today",
    ]
    assert rig.app.read(f"{rig.app.home(B)}/files/original") == b"deposited"
    site.migrate("run")
    site.migrate("verify")


def close_and_die(rig, name):
    """Take the public permission away, and kill the gateway before the bag has heard of it."""
    rig.settle()
    rig.app.close(name)
    os.killpg(rig.gateway.pid, signal.SIGKILL)
    rig.stop()
    assert rig.site.store.version(name).metadata["access"] == "public"


def test_a_write_that_neither_half_has_is_named_and_its_object_is_closed(rig):
    rig.app.create(A, b"bytes", public=True)
    copy = rig.back_up_fedora()
    close_and_die(rig, A)
    rig.fedora.restore(copy)
    rig.start()
    assert "lost-write" in rig.recover(expect=1)[A]
    assert rig.app.public_permissions(A) == []
    assert A in rig.site.filestore("health", expect=1).output
    rig.recover("--accept-loss", A)
    rig.app.open(A)


def test_a_rebuild_has_todays_rights_and_closes_what_the_bags_were_behind_on(rig):
    site, app = rig.site, rig.app
    a_day_passes(rig)
    app.create(late := f"{uuid.uuid4().hex[:9]}", b"bytes", public=True)
    rig.settle()
    rig.bypass.upload(E, b"confidential, and past the gateway")
    site.migrate("run")
    close_and_die(rig, late)
    rig.fedora.restore(rig.fedora.empty)
    rig.start()
    ended = site.migrate("rebuild")
    assert "newest metadata is from" in ended.output
    closed = {line.split("\t")[0] for line in ended.output.splitlines() if "\tclosed\t" in line}
    assert closed == {E, late}
    assert [name for name in (A, B, C, D, E, late) if app.public_permissions(name)] == [D]
    assert [app.title(name) for name in (A, B, C)] == ["Today's title", None, "Under the same id"]
    app.retitle(late, "It goes on")
