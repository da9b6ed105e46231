import shutil
import subprocess
from itertools import count

import pytest

from filestore import GoneError
from tests.disks import read

REMAINS = "*/ab/c_/__/__/abc/**/*.txt"


@pytest.mark.integration
def test_purge_asks_first_and_leaves_only_a_tombstone(filled):
    for answer in (b"n\n", b""):
        filled.filestore("purge", "abc", stdin=answer, expect=1)
        assert read(filled.store, "abc", "a.txt") == b"third"
    filled.filestore("purge", "abc", "-m", "Court order", stdin=b"y\n")
    assert [path.name for path in filled.directory("abc").iterdir()] == ["tombstone.json"]
    assert "Court order" in filled.filestore("events", "abc").output
    assert filled.filestore("audit", "--json").summary["purged"] == 1
    with pytest.raises(GoneError):
        filled.store.deposit("abc", b"again")


@pytest.mark.integration
def test_a_purged_object_comes_back_only_when_asked(filled, replica):
    filled.settings["REPOSITORY_FILESTORE_REPLICAS"] = replica
    filled.filestore("replicate")
    filled.filestore("purge", "abc", "--yes")
    filled.filestore("audit", "--repair")
    assert "--purged" in filled.filestore("restore", replica, "abc", expect=1).errors
    filled.filestore("replicate")
    shutil.rmtree(filled.root)
    filled.filestore("restore", replica)
    assert list(filled.store.ids()) == ["xyz"]
    filled.filestore("restore", replica, "abc", "--purged")
    filled.filestore("replicate")
    assert read(filled.store, "abc", "a.txt", version=1) == b"first"
    filled.filestore("audit")


def test_a_purge_takes_the_history_that_a_killed_recovery_left_waiting(filled):
    waiting = filled.root / ".filestore/joining/abc"
    shutil.copytree(filled.directory("abc"), waiting)
    filled.filestore("purge", "abc", "--yes")
    assert not waiting.exists()


def test_a_purge_reaches_replicas_when_told_to(replicated):
    replicated.filestore("purge", "abc", "--yes", "--replicas")
    replicated.filestore("purge", "xyz", "--yes")
    assert [path.name for path in replicated.folder.glob("replica/**/data/*.txt")] == ["x.txt"] * 2
    replicated.filestore("replicate", "--purge")
    assert not list(replicated.folder.glob("replica/**/data"))


@pytest.mark.integration
def test_a_purge_that_is_killed_is_reported_until_it_is_finished(replicated):
    site, saved, reported = replicated, replicated.folder / "saved", 0
    site.filestore("audit")
    saved.mkdir()
    subprocess.run(["cp", "-a", site.root, site.folder / "replica", saved], check=True)
    for step in count(1, 29):
        for name in ("store", "replica"):
            shutil.rmtree(site.folder / name)
            subprocess.run(["cp", "-a", saved / name, site.folder], check=True)
        if not site.crash(step, "purge", "abc", "--yes", "--replicas"):
            break
        if (site.directory("abc") / "tombstone.json").exists() and list(site.folder.glob(REMAINS)):
            reported += 1
            assert "unfinished-purge" in site.filestore("audit", "--max-age", "1d", expect=1).output
    assert reported > 2
    assert not list(site.folder.glob(REMAINS))


def test_a_stray_tombstone_destroys_nothing(replicated):
    (replicated.directory("xyz") / "tombstone.json").write_text('{"id": "another"}')
    assert "unfinished-purge" in replicated.filestore("audit", "--repair", expect=1).output
    replicated.filestore("replicate", "--purge", expect=1)
    assert len(list(replicated.folder.glob("*/xy/z_/__/__/xyz/data/x.txt"))) == 2
