import random
import shutil
import subprocess
import sys
import time

import pytest

from devtools.processes import FILESTORE
from filestore import Store
from tests.disks import digests_in, flip_bit, read
from tests.sites import wait_until

WRITER = """
import random, sys, filestore
dice, store = random.Random(sys.argv[1]), filestore.Store("store")
for _ in range(2000):
    ids = [f"object{dice.randrange(40)}", f"new{dice.randrange(10**9)}"]
    if dice.random() < 0.2:
        with store.batch() as batch:
            for each in ids:
                batch.deposit(each, dice.randbytes(9))
    else:
        store.deposit(dice.choice(ids), dice.randbytes(9))
    print(flush=True)
"""


def changed(site, *words, expect=0):
    summary = site.filestore("replicate", "--changed", "--json", *words, expect=expect).summary
    return summary["objects"], summary["versions"]


def test_only_what_the_log_names_is_looked_at(filled, replica):
    (filled.root / ".filestore/changes.log").unlink()  # as the first release left a store
    assert changed(filled, replica) == (2, 4)
    assert changed(filled, replica) == (0, 0)
    filled.store.withdraw("xyz")
    assert changed(filled, replica) == (1, 1)
    filled.filestore("purge", "abc", "--yes")
    assert changed(filled, replica) == (1, 0)
    assert changed(filled, replica, "--purge") == (2, 0)


def test_what_failed_is_tried_again_though_it_does_not_change(replicated):
    replicated.store.deposit("new", b"new", filename="a")
    flip_bit(replicated.directory("new") / "data/a")
    assert changed(replicated, expect=1) == changed(replicated, expect=1) == (1, 0)
    flip_bit(replicated.directory("new") / "data/a")
    assert [changed(replicated), changed(replicated)] == [(1, 1), (0, 0)]


def test_a_replica_that_was_put_back_as_it_was_catches_up(replicated):
    replica, earlier = replicated.folder / "replica", replicated.folder / "earlier"
    subprocess.run(["cp", "-a", replica, earlier], check=True)
    replicated.store.deposit("new", b"new")
    changed(replicated)
    shutil.rmtree(replica)
    earlier.rename(replica)
    assert changed(replicated) == (3, 1)  # the loss has it look at every object


def test_the_fixity_history_is_replicated_and_restored(filled, replica):
    def history():
        return digests_in(filled.root / ".filestore-records")

    for _ in range(2):
        filled.filestore("audit")
        filled.filestore("replicate", replica, "--changed")
    before = history()
    shutil.rmtree(filled.root)
    filled.filestore("restore", replica)
    assert before and before.items() < history().items()
    assert len(history()) == len(before) + 1  # which says that the store was restored


@pytest.mark.parametrize("rounds", [1, pytest.param(10, marks=pytest.mark.long)])
@pytest.mark.integration
def test_after_eight_writers_are_killed_the_changes_make_the_replica_equal(replicated, rounds):
    site, dice = replicated, random.Random(rounds)
    for number in range(rounds):
        writers = [site.start((sys.executable, "-c", WRITER, f"{number} {n}")) for n in range(8)]
        meanwhile = site.start(FILESTORE, "replicate", "--changed")
        for writer in writers:
            assert writer.stdout.readline()
            time.sleep(dice.random() / 20)
            writer.kill()
            writer.wait()
        site.finish(meanwhile)
        objects, _ = changed(site)
        assert objects < len(list(site.store.ids()))
        ours, theirs = digests_in(site.root), digests_in(site.folder / "replica")
        # A writer that was killed may have left the store's own top-level bag behind.
        assert {path: ours[path] for path in ours if "/versions/" in path} == {
            path: theirs[path] for path in theirs if "/versions/" in path
        }
    site.filestore("audit", "--repair")
    assert site.filestore("replicate", "--json").summary["versions"] == 0


@pytest.mark.integration
def test_a_follower_sends_each_deposit_and_outlasts_the_loss_of_its_replica(replicated):
    replica, away = replicated.folder / "replica", replicated.folder / "away"
    follower = replicated.start(FILESTORE, "replicate", "--follow")
    replicated.store.deposit("one", b"one")
    assert b"sent 1 version of one" in follower.stdout.readline()
    replica.rename(away)
    replicated.store.deposit("two", b"two")
    assert b"mounted" in follower.stderr.readline()
    assert not replica.exists()
    away.rename(replica)
    assert b"sent 1 version of two" in follower.stdout.readline()
    assert read(Store(replica), "two") == b"two"
    replicated.store.deposit("three", b"three")
    wait_until(lambda: "three" in Store(replica).ids(), seconds=5)
    follower.terminate()
    replicated.finish(follower)
