import shutil

import pytest

from filestore import DamageError, Store
from tests.disks import flip_bit, read

NIGHTLY = ("audit", "--max-age", "90d", "--max-time", "6h")


def lose_the_index(site):
    shutil.rmtree(site.root / ".filestore-records", ignore_errors=True)
    (site.root / ".filestore/index.sqlite").unlink()


def test_a_file_that_an_audit_found_damaged_is_not_opened_until_it_is_repaired(replicated):
    site, store = replicated, replicated.store
    flip_bit(site.directory("abc") / "data/shared/b.txt")
    site.filestore("audit", expect=1)
    lose_the_index(site)
    with store.change("abc") as change:
        change.add("c.txt", b"made since the audit")
    for version in (1, 3, 4):
        with pytest.raises(DamageError, match="--repair"):
            store.open("abc", "shared/b.txt", version=version)
    assert read(store, "abc", "a.txt") == b"third"
    with store.change("abc") as change:
        change.add("shared/b.txt", b"in every version")
    assert read(store, "abc", "shared/b.txt") == b"in every version"
    site.filestore("audit", "--repair")
    assert read(store, "abc", "shared/b.txt", version=1) == b"in every version"
    assert not list((site.root / ".filestore/damaged").iterdir())


def test_a_check_that_cannot_read_a_file_does_not_clear_it(filled):
    path = filled.directory("xyz") / "data/x.txt"
    flip_bit(path)
    filled.filestore("audit", expect=1)
    path.chmod(0)
    filled.filestore("audit", expect=1)
    with pytest.raises(DamageError, match="audit"):
        filled.store.open("xyz")


def test_a_replica_keeps_marks_of_its_own(replicated):
    replica = replicated.folder / "replica"
    flip_bit(replica / "xy/z_/__/__/xyz/data/x.txt")
    flip_bit(replicated.directory("abc") / "data/a.txt")
    assert replicated.filestore("audit", "--all-copies", "--json", expect=1).summary["damaged"] == 1
    replicated.filestore("replicate")
    with pytest.raises(DamageError):
        Store(replica).open("xyz")
    assert read(Store(replica), "abc", "a.txt") == b"third"
    replicated.filestore("audit", "--all-copies", "--repair")
    assert read(Store(replica), "xyz") == b"another object"


def test_the_nightly_audit_names_old_damage_until_it_is_mended(filled):
    flip_bit(filled.directory("xyz") / "data/x.txt")
    for _ in range(2):
        assert "xyz\tdamaged\tchecksum-mismatch" in filled.filestore(*NIGHTLY, expect=1).output
    filled.store.deposit("new", b"takes the whole budget")
    assert "xyz" in filled.filestore("audit", "--max-bytes", "1", expect=1).errors
    lose_the_index(filled)
    assert "xyz" in filled.filestore("audit", "--failed", expect=1).output
    flip_bit(filled.directory("xyz") / "data/x.txt")
    filled.filestore(*NIGHTLY)
    assert read(filled.store, "xyz") == b"another object"


def test_a_restore_of_a_lost_object_clears_its_mark(replicated):
    shutil.rmtree(replicated.directory("xyz"))
    replicated.filestore("audit", expect=1)
    replicated.filestore("restore", "replica", "xyz")
    assert replicated.filestore("audit", "--failed", "--json").summary["objects"] == 0
