"""Small new objects are published in groups, and a fault in one of them costs no other."""

import errno
from functools import partial

import pytest

from devtools.old_stores import write_legacy_store
from filestore.fs import disk
from filestore.inputs.config import load_settings
from filestore.reconcile.links import fedora_lock
from filestore.store.lookup import locate
from migrate import procedures
from migrate.job import shared_root
from migrate.locks import run_lock
from migrate.runner.attempts import SourceProcedure, attempt_offline
from migrate.runner.run import _grouped
from migrate.sources import foxml
from migrate.steps.copy_together import copy_together
from tests.disks import flip_bit, validate_store

COPY = SourceProcedure(procedures.copy_offline, copy_together)


@pytest.fixture
def settings(site):
    return load_settings({"REPOSITORY_FILESTORE": str(site.root)})


@pytest.fixture
def root(settings):
    root = shared_root(settings)
    root.open_for_writing()
    return root


@pytest.fixture
def items(site, settings):
    write_legacy_store(site.folder / "old", 6)
    return list(foxml.read(str(site.folder / "old"), settings, None))[1:]


def results(outcomes):
    return [outcome.failure.code if outcome.failure else outcome.result for outcome in outcomes]


def test_a_group_is_synced_once_before_it_appears_and_once_after(
    site, settings, root, items, monkeypatch
):
    attempt_offline(COPY, settings, items[:1])
    visible = []

    def sync(real, *arguments):
        visible.append(sum(site.directory(item.id).exists() for item in items[1:]))
        real(*arguments)

    monkeypatch.setattr(disk, "sync", partial(sync, disk.sync))
    assert results(attempt_offline(COPY, settings, items)) == ["unchanged"] + ["copied"] * 5
    assert visible == [0, 5]
    validate_store(site.root)


def test_a_damaged_source_file_costs_its_own_object(site, settings, items):
    flip_bit(site.folder / "old/datastreams/0/old_1+TEXT+TEXT.0")
    outcomes = attempt_offline(COPY, settings, items)
    assert results(outcomes) == ["copied", "digest-mismatch"] + ["copied"] * 4
    assert not site.directory("old:1").exists()
    validate_store(site.root)


@pytest.mark.parametrize("lock", [run_lock, fedora_lock])
def test_a_group_does_not_wait_for_a_locked_object(site, root, items, lock):
    with root.lock(lock(locate(root, "old:2"))):
        assert list(copy_together(root, items)) == [0, 1, 3, 4, 5]
    assert not site.directory("old:2").exists()


def test_a_refused_rename_costs_its_own_object(site, settings, root, items, monkeypatch):
    def rename(real, source, target):
        if target == str(site.directory("old:2")):
            raise OSError(errno.EACCES, "Permission denied")
        real(source, target)

    synced = set()
    monkeypatch.setattr(disk, "rename", partial(rename, disk.rename))
    monkeypatch.setattr(disk, "sync", lambda paths, *rest: synced.update(paths))
    outcomes = attempt_offline(COPY, settings, items)
    assert [outcome.id for outcome in outcomes if outcome.failure] == ["old:2"]
    assert {str(site.directory(f"old:{number}")) for number in (0, 1, 3, 4, 5)} <= synced
    validate_store(site.root)


@pytest.mark.parametrize("failing", [1, 2])
def test_a_failed_sync_fails_the_whole_group(settings, root, items, monkeypatch, failing):
    attempt_offline(COPY, settings, items[:1])
    calls = []

    def sync(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(disk, "sync", sync)
    outcomes = attempt_offline(COPY, settings, items[1:])
    assert [outcome.failure.step for outcome in outcomes] == ["copy"] * 5
    assert "Could not write old:1" in outcomes[0].failure.message


def test_each_object_of_a_group_is_read_back(site, settings, items, monkeypatch):
    def rename(real, source, target):
        real(source, target)
        if target == str(site.directory("old:3")):
            flip_bit(site.directory("old:3") / "data/TEXT")

    monkeypatch.setattr(disk, "rename", partial(rename, disk.rename))
    outcomes = attempt_offline(COPY, settings, items)
    assert results(outcomes) == ["copied"] * 3 + ["store-damaged"] + ["copied"] * 2


def test_a_large_object_goes_alone(site, items):
    (site.folder / "old/datastreams/0/old_2+TEXT+TEXT.0").write_bytes(bytes(5 * 2**20))
    groups = [[item.id[-1] for item in group] for group in _grouped(items)]
    assert groups == [["0"], ["2"], ["1", "3"], ["4", "5"]]
