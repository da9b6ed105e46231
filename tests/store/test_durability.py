import errno
import io
import os
import random
import shutil
import threading
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from devtools.processes import FILESTORE
from filestore import DamageError, StorageError
from filestore.fs import disk
from filestore.store import batch as batches
from tests.crash import interfere
from tests.disks import digests_in, read, validate_store, validate_versions


def contents(store, object_id):
    if object_id not in store.ids():
        return []
    return [read(store, object_id, version=each.number) for each in store.versions(object_id)]


@pytest.mark.parametrize("before", [[], [b"old"]], ids=["new object", "new version"])
@pytest.mark.integration
def test_a_kill_at_any_step_leaves_the_old_version_or_the_new(site, before):
    source, seen = site.write("new.txt", b"new"), set()
    for step in count(1):
        shutil.rmtree(site.root, ignore_errors=True)
        store = site.store
        store.deposit("other", b"")
        for content in before:
            store.deposit("abc", content, filename="old.txt")
        if not site.crash(step, "put", "abc", source):
            break
        held = contents(store, "abc")
        assert held in (before, [*before, b"new"])
        assert not held or validate_versions(site.directory("abc")) == len(held)
        seen.add(len(held))
        site.store.deposit("abc", source)
        assert contents(store, "abc") == [*before, b"new"]
        assert not (site.directory("abc") / "quarantine").exists()
        validate_store(site.root)
    assert seen == {len(before), len(before) + 1}


@pytest.mark.integration
def test_after_any_kill_an_audit_finishes_the_top_level_bag(site):
    source, codes = site.write("new.txt", b"new"), set()
    for step in count(1):
        shutil.rmtree(site.root, ignore_errors=True)
        site.store.deposit("abc", b"old", filename="old.txt")
        if not site.crash(step, "put", "abc", source):
            break
        if len(site.store.versions("abc")) == 2:
            found = site.filestore("audit", "abc", "--json", expect=None).records
            codes |= {each["code"] for each in found}
            validate_store(site.root)
    assert codes == {"stale-top-level"}


def test_a_kill_while_the_store_is_created_does_not_block_the_next_write(site):
    for step in range(1, 14):
        shutil.rmtree(site.root, ignore_errors=True)
        assert site.crash(step, "put", "abc", "-")
        site.store.deposit("abc", b"x")
        validate_store(site.root)


class PowerCuts:
    """Knows which files and directories have changed since they were last synced."""

    def __init__(self, root, monkeypatch):
        self.root, self.synced, self.published = root, {}, []
        fsync, rename, syncfs = os.fsync, os.rename, disk.sync_filesystem

        def after_fsync(descriptor):
            fsync(descriptor)
            self.note(Path(os.readlink(f"/proc/self/fd/{descriptor}")))

        def after_syncfs(descriptor):
            syncfs(descriptor)
            for each in [root, *root.rglob("*")]:
                self.note(each)

        def before_rename(source, target):
            if "/.filestore/" not in target:
                assert not self.at_risk(Path(source)), f"{target} could appear without its bytes"
                self.published.append(os.path.relpath(target, root))
            rename(source, target)

        monkeypatch.setattr(os, "fsync", after_fsync)
        monkeypatch.setattr(os, "rename", before_rename)
        monkeypatch.setattr(disk, "sync_filesystem", after_syncfs)

    @staticmethod
    def state(path):
        if path.is_dir():
            return {each.name: each.stat().st_ino for each in path.iterdir()}
        return path.read_bytes()

    def note(self, path):
        self.synced[path.stat().st_ino] = self.state(path)

    def at_risk(self, top):
        paths = [top, *top.rglob("*")] if top.is_dir() else [top]
        return [
            path
            for path in paths
            if (top != self.root or ".filestore" not in path.parts)
            and self.synced.get(path.stat().st_ino) != self.state(path)
        ]


@pytest.mark.parametrize("way", ["_syncs_whole", "_little_is_unwritten"])
@pytest.mark.parametrize("is_so", [True, False])
@pytest.mark.integration
def test_all_is_synced_before_it_is_renamed_and_before_a_call_returns(
    site, monkeypatch, way, is_so
):
    monkeypatch.setattr(disk, way, lambda *_: is_so)
    monkeypatch.setattr(disk, "lacks_journal", lambda _: False)
    store, cuts = site.store, PowerCuts(site.root, monkeypatch)

    def change(files):
        with store.change("abc") as changing:
            for number in range(files):
                changing.add(f"deep/er/{number}", b"%d" % number)

    def batch(objects):
        with store.batch() as depositing:
            for number in range(objects):
                depositing.deposit(f"page{number}", b"%d" % objects)

    for write in (
        lambda: store.deposit("abc", b"one", filename="a"),
        lambda: store.deposit("abc", b"two", filename="b"),
        lambda: store.deposit("abc", bytes(9 * 2**20), filename="c", role="thumbnail"),
        lambda: change(3),
        lambda: change(100),
        lambda: store.withdraw("abc"),
        lambda: store.revert("abc"),
        lambda: batch(2),
        lambda: batch(30),
    ):
        write()
        assert not cuts.at_risk(site.root)
    order = [path.removeprefix("ab/c_/__/__/abc/") for path in cuts.published]
    second = order[order.index("versions/2") : order.index("versions/3")]
    assert (len(second), second[-1]) == (7, "tagmanifest-sha256.txt")


@pytest.mark.parametrize("before", [[], [b"old"]], ids=["new object", "new version"])
@pytest.mark.integration
def test_a_disk_that_fills_at_any_step_gives_an_error_and_no_litter(site, monkeypatch, before):
    def fill():
        struck.append(True)
        raise OSError(errno.ENOSPC, "No space left on device")

    for step in count(1):
        shutil.rmtree(site.root, ignore_errors=True)
        store, struck = site.store, []
        store.deposit("other", b"")
        for content in before:
            store.deposit("abc", content, filename="old.txt")
        with monkeypatch.context() as patch:
            interfere(step, fill, patch.setattr)
            try:
                store.deposit("abc", b"new", filename="new.txt")
                allowed = [[*before, b"new"]]
            except StorageError as error:
                assert error.code == "disk-full"
                allowed = [before, [*before, b"new"]]
                assert not list((site.root / ".filestore/staging").iterdir())
        assert contents(store, "abc") in allowed
        if not struck:
            break
        site.store.deposit("abc", b"new", filename="new.txt")
        assert contents(store, "abc") == [*before, b"new"]
        validate_store(site.root)
    assert step > 20


@pytest.mark.parametrize("mebibytes", [33, 100], ids=["the last such sync", "one of several"])
def test_a_lost_write_that_only_an_early_sync_hears_of_fails_the_deposit(
    site, store, monkeypatch, mebibytes
):
    store.deposit("abc", b"old")
    before, fsync, errors = digests_in(site.root), os.fsync, [OSError(errno.EIO, "lost write")]

    def fail_once(descriptor):
        if errors and threading.current_thread() is not threading.main_thread():
            raise errors.pop()
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_once)
    content = bytes(mebibytes * 2**20)
    with pytest.raises(StorageError, match="lost write"):
        store.deposit("abc", content, filename="film")
    assert digests_in(site.root) == before
    store.deposit("abc", content, filename="film")
    assert contents(store, "abc") == [b"old", content]


def lose_a_write_once(monkeypatch, on_the_main_thread):
    errors = [OSError(errno.EIO, "lost write")]

    def sync_filesystem(descriptor):
        if errors and (threading.current_thread() is threading.main_thread()) == on_the_main_thread:
            raise errors.pop()

    monkeypatch.setattr(disk, "_syncs_whole", lambda _: True)
    monkeypatch.setattr(disk, "sync_filesystem", sync_filesystem)


def test_a_lost_write_among_many_small_files_fails_the_change(site, store, monkeypatch):
    store.deposit("abc", b"old")
    before = digests_in(site.root)
    lose_a_write_once(monkeypatch, on_the_main_thread=False)
    with pytest.raises(StorageError, match="lost write"), store.change("abc") as change:
        for number in range(600):
            change.add(f"{number}.txt", b"%d" % number)
    assert digests_in(site.root) == before


@pytest.mark.parametrize("on_the_main_thread", [False, True])
def test_a_batch_whose_caller_goes_on_after_a_lost_write_still_fails(
    site, store, monkeypatch, on_the_main_thread
):
    store.deposit("old", b"one")
    monkeypatch.setattr(batches, "_GROUP", 20)
    lose_a_write_once(monkeypatch, on_the_main_thread)
    # The commit to `old` syncs on this thread, and takes in what the others have staged.
    ids = [*map(str, range(19)), "old" if on_the_main_thread else "19", *map(str, range(20, 70))]
    with pytest.raises(StorageError, match="lost write"), store.batch() as batch:
        for object_id in ids:
            with suppress(StorageError):
                batch.deposit(object_id, b"two")
    assert list(store.ids()) == ["old"]
    assert not list((site.root / ".filestore/staging").iterdir())


def test_a_batch_keeps_the_order_of_one_objects_deposits_across_groups(site, store, monkeypatch):
    monkeypatch.setattr(batches, "_GROUP", 3)
    dice, expected = random.Random(1), {}
    with store.batch() as batch:
        for number in range(60):
            object_id = f"page{dice.randrange(25)}"
            batch.deposit(object_id, b"%d" % number)
            expected.setdefault(object_id, []).append(b"%d" % number)
    assert {each: contents(store, each) for each in store.ids()} == expected
    assert not list((site.root / ".filestore/staging").iterdir())


def test_a_batch_of_known_objects_clears_its_staging_as_it_goes(site, store, monkeypatch):
    monkeypatch.setattr(batches, "_GROUP", 3)
    store.deposit("abc", b"")
    with store.batch() as batch:
        for number in range(30):
            batch.deposit("abc", b"%d" % number)
        assert len(list((site.root / ".filestore/staging").iterdir())) <= 6


def test_a_real_limit_on_the_disk_leaves_the_object_as_it_was(site, store):
    store.deposit("abc", b"old")
    before, source = digests_in(site.root), site.write("large", bytes(5 * 2**20))
    ended = site.run(("prlimit", "--fsize=4000000", *FILESTORE), "put", "abc", source, expect=1)
    assert "Free some space" in ended.errors
    assert digests_in(site.root) == before
    validate_store(site.root)


class Breaking(io.BytesIO):
    def read(self, size):
        return super().read(size) or 1 / 0


@pytest.mark.parametrize("size", [10, 5 * 2**20])
@pytest.mark.parametrize(
    ("stream", "promise", "error"),
    [
        (Breaking, {}, StorageError),
        (io.BytesIO, {"size": 10**9}, DamageError),
        (io.BytesIO, {"sha256": "0" * 64}, DamageError),
    ],
)
def test_a_bad_stream_leaves_the_object_as_it_was(site, store, size, stream, promise, error):
    store.deposit("abc", b"old")
    before = digests_in(site.root)
    with pytest.raises(error, match="Nothing was kept"):
        store.deposit("abc", stream(bytes(size)), **promise)
    assert digests_in(site.root) == before
    validate_store(site.root)
