import shutil

import pytest

from tests.disks import flip_bit, read


@pytest.mark.parametrize("lost", ["index.sqlite", "replicas"])
def test_a_repair_tries_every_replica_that_the_store_has_known(filled, lost):
    for name in ("first", "second"):
        filled.filestore("replicate", name)
    shutil.rmtree(filled.root / ".filestore" / lost, ignore_errors=True)
    (filled.root / ".filestore" / lost).unlink(missing_ok=True)
    shutil.rmtree(filled.folder / "first")
    filled.filestore("audit")
    flip_bit(filled.directory("xyz") / "data/x.txt")
    assert str(filled.folder / "first") in filled.filestore("audit", "--repair").errors
    assert read(filled.store, "xyz") == b"another object"


def test_a_replica_that_is_gone_fails_an_audit_of_all_copies_until_it_is_forgotten(filled):
    filled.filestore("replicate", "retired")
    shutil.rmtree(filled.folder / "retired")
    assert "retired" in filled.filestore("audit", "--all-copies", expect=1).errors
    assert "retired" in filled.filestore("replicate", "mistyped", "--forget", expect=2).errors
    filled.filestore("replicate", "retired", "--forget")
    filled.filestore("audit", "--all-copies")
