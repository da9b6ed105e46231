"""The store on volumes that go away, fill up, are shared, or make up their inode numbers."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from devtools.processes import environment
from filestore import ConfigurationError, StorageError, Store
from tests.disks import flip_bit, read, validate_store
from tests.sites import wait_until

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="it mounts, or acts as other users")


@contextmanager
def unmounting(folder):
    try:
        yield folder
    finally:
        if folder.is_mount():
            subprocess.run(["umount", folder], check=True)


@pytest.mark.parametrize("seen_by", ["being made", "reading", "writing"])
def test_one_who_has_seen_a_store_never_makes_or_takes_another(site, seen_by):
    store = site.store
    site.store.deposit("abc", b"old")
    if seen_by == "being made":
        store = site.store
    elif seen_by == "reading":
        store.version("abc")
    else:
        store.deposit("abc", b"new")
    site.root.rename(site.folder / "unmounted")
    site.root.mkdir()
    with pytest.raises(ConfigurationError, match="mounted"):
        store.deposit("abc", b"lost")
    assert not list(site.root.iterdir())
    if seen_by != "being made":
        site.store.deposit("other", b"")
        with pytest.raises(ConfigurationError, match="right volume"):
            store.deposit("abc", b"lost")


@needs_root
def test_a_volume_with_no_inodes_or_that_is_read_only_is_named_as_that(site):
    site.root.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "nr_inodes=40", "test", site.root], check=True)
    with unmounting(site.root):
        site.filestore("put", "abc", "-")
        assert "no inodes" in site.filestore("put", "xyz", "-", expect=1).errors
        subprocess.run(["mount", "-o", "remount,ro", site.root], check=True)
        assert "mounted read-only" in site.filestore("put", "xyz", "-", expect=1).errors


def test_an_io_error_is_blamed_on_the_disk(store, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(StorageError, match="disk or its connection is failing"):
        store.deposit("abc", b"")


@needs_root
def test_a_replica_on_sshfs_is_kept_and_checked_truly(filled, program):
    server = Path("/usr/lib/openssh/sftp-server")
    if not server.exists():
        pytest.skip("openssh-sftp-server is not installed")
    far, near = filled.folder / "far", filled.folder / "near"
    far.mkdir()
    near.mkdir()
    # The two ends talk through pipes, so there is no network and no login.
    client = [program("sshfs"), "-f", "-o", "passive", f":{far}", near]
    with subprocess.Popen([server], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sftp:
        with subprocess.Popen(client, stdin=sftp.stdout, stdout=sftp.stdin), unmounting(near):
            wait_until(near.is_mount)
            filled.filestore("replicate", near)
            filled.store.deposit("xyz", b"second version", filename="x.txt")
            filled.filestore("replicate", near)
            assert (far / "xy/z_/__/__/xyz/data/x.txt").read_bytes() == b"second version"
            filled.filestore("audit", "--replica", near)
            flip_bit(far / "xy/z_/__/__/xyz/versions/1/data/x.txt")
            found = filled.filestore("audit", "--replica", near, "--json", expect=1).records
            assert [(each["version"], each["path"]) for each in found] == [(1, "data/x.txt")]
        sftp.stdin.close()
    validate_store(filled.root)


# Python and the project may lie where other users cannot read, so they keep that one right.
AS_USER = "setpriv --reuid={0} --regid={0} --groups=61000 --inh-caps=+{1} --ambient-caps=+{1}"
ANN, BEN, ROOT = 61001, 61002, 0


@pytest.fixture
def run_as():
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o755)
    (folder / "store").mkdir()
    settings = {"REPOSITORY_FILESTORE": folder / "store", "PYTHONDONTWRITEBYTECODE": 1}

    def run(user, *words, stdin=b"", expect=0):
        becoming = AS_USER.format(user, "dac_read_search").split() if user else []
        command = [*becoming, sys.executable, "-m", "filestore", *map(str, words)]
        ended = subprocess.run(
            command, input=stdin, capture_output=True, env=environment(settings), umask=0o077
        )
        assert ended.returncode == expect, ended
        return ended.stdout.decode()

    run.root = folder / "store"
    yield run
    shutil.rmtree(folder)


@needs_root
def test_two_users_share_a_store_as_the_manual_says(run_as):
    os.chown(run_as.root, ANN, 61000)
    run_as.root.chmod(0o2775)
    run_as(ANN, "put", "abc", "-", "--name", "film", stdin=b"large")
    run_as(ANN, "audit")
    run_as(BEN, "put", "abc", "-", "--name", "still", "--role", "thumbnail")
    versions = run_as.root / "ab/c_/__/__/abc/versions"
    assert (versions / "1/data/film").samefile(versions / "2/data/film")
    run_as(BEN, "put", "xyz", "-", "--name", "film", stdin=b"large")
    run_as(BEN, "audit")
    assert "Freed 5 " in run_as(BEN, "dedupe")
    run_as(ANN, "audit")
    validate_store(run_as.root)


@needs_root
def test_what_root_repairs_stays_the_owners(run_as):
    os.chown(run_as.root, ANN, ANN)
    run_as(ANN, "put", "abc", "-", "--name", "film", stdin=b"large")
    run_as(ROOT, "replicate", run_as.root.parent / "replica")
    shutil.rmtree(run_as.root / "ab/c_")
    run_as(ROOT, "audit", expect=1)
    run_as(ROOT, "audit", "--repair")
    made = (path for path in run_as.root.rglob("*") if not path.is_symlink())
    assert not [path for path in made if path.stat().st_uid != ANN]
    run_as(ANN, "put", "abc", "-", "--name", "film", stdin=b"newer")
    run_as(ANN, "audit")
    assert read(Store(run_as.root), "abc", version=1) == b"large"
