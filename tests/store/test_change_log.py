import os
import sys

import pytest

from filestore.fs import disk
from filestore.store import change_log
from filestore.store.address import address_of
from filestore.store.root import Root
from tests.disks import flip_bit
from tests.sites import wait_until


class Follower:
    def __init__(self, path):
        self.root = Root(str(path))
        self.cursor = change_log.now(self.root)

    def ids(self, most=5000):
        addresses, self.cursor, _ = change_log.read(self.root, self.cursor, most)
        return [address.rpartition("/")[2] for address in addresses]


def test_every_kind_of_change_leaves_a_record(replicated):
    site, store, follower = replicated, replicated.store, Follower(replicated.root)

    def batch():
        with store.batch() as depositing:
            for object_id in ("one", "two"):
                depositing.deposit(object_id, b"")

    def repair():
        flip_bit(site.directory("xyz") / "versions/1/data/x.txt")
        site.filestore("audit", "--repair")

    for change, ids in [
        (lambda: store.deposit("new", b""), ["new"]),
        (lambda: store.deposit("new", b""), []),
        (lambda: store.withdraw("xyz"), ["xyz"]),
        (batch, ["one", "two"]),
        (repair, ["xyz"]),
        (lambda: site.filestore("purge", "abc", "--yes"), ["abc"]),
        (lambda: site.filestore("restore", "replica", "abc", "--purged"), ["abc"]),
    ]:
        change()
        assert follower.ids() == ids


@pytest.mark.parametrize("in_a_batch", [False, True])
def test_a_record_is_synced_before_its_change_shows(site, store, monkeypatch, in_a_batch):
    store.deposit("old", b"")
    log, synced, shown = site.root / ".filestore/changes.log", [b""], []
    sync, rename = disk.sync, os.rename

    def after_sync(paths, *how):
        sync(paths, *how)
        if str(log) in paths:
            synced.append(log.read_bytes())

    def before_rename(source, target):
        if "/.filestore/" not in target:
            shown.append(f" {address_of(object_id)} ".encode() in synced[-1])
        rename(source, target)

    monkeypatch.setattr(disk, "sync", after_sync)
    monkeypatch.setattr(os, "rename", before_rename)
    for object_id in ("old", "new"):
        if in_a_batch:
            with store.batch() as batch:
                batch.deposit(object_id, b"x")
        else:
            store.deposit(object_id, b"x")
    assert shown and all(shown)


def test_a_change_that_is_still_to_come_is_kept_for_later_and_holds_up_no_other(site, store):
    store.deposit("first", b"")
    early = Follower(site.root)
    with change_log.recording(early.root, [address_of("slow")]):
        store.deposit("quick", b"")
        late = Follower(site.root)
        assert (early.ids(), early.ids(), late.ids()) == (["quick"], [], [])
    assert (early.ids(), early.ids(), late.ids()) == (["slow"], [], ["slow"])


def test_the_record_of_a_writer_that_is_killed_is_given(site, store):
    store.deposit("first", b"")
    follower = Follower(site.root)
    script = (
        "from filestore.store import change_log, root\n"
        "with change_log.recording(root.Root('store'), ['a/dead']): input()"
    )
    writer = site.start((sys.executable, "-c", script))
    wait_until(lambda: b"dead" in (site.root / ".filestore/changes.log").read_bytes())
    assert follower.ids() == []
    writer.kill()
    writer.wait()
    assert follower.ids() == ["dead"]


def test_a_long_log_is_read_in_parts(site, store):
    site.filestore("init")
    follower = Follower(site.root)
    for object_id in "abc":
        store.deposit(object_id, b"")
    assert [follower.ids(2), follower.ids(2), follower.ids(2)] == [["a", "b"], ["c"], []]


@pytest.mark.parametrize("mishap", ["removed", "cut short", "torn", "flipped"])
def test_a_log_that_cannot_be_trusted_says_so(site, store, mishap):
    store.deposit("one", b"")
    follower, log = Follower(site.root), site.root / ".filestore/changes.log"
    if mishap == "removed":
        log.unlink()
    elif mishap == "cut short":
        log.write_bytes(b"")
    elif mishap == "torn":
        log.write_bytes(log.read_bytes() + b"17 ab/c")
    store.deposit("two", b"")
    if mishap == "flipped":
        flip_bit(log, -12)
    with pytest.raises(change_log.LostPlaceError):
        follower.ids()
    afresh = Follower(site.root)
    store.deposit("three", b"")
    assert afresh.ids() == ["three"]
