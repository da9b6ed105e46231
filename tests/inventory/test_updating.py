import os
import random
import shutil
import sqlite3
import sys
import time
from contextlib import closing

import pytest

from filestore.inventory import search, tables, updating
from filestore.store.address import address_of
from tests.disks import digests_in, flip_bit
from tests.inventory.test_search import found, inventory_of
from tests.released import installation

WRITER = """
import random, sys, time
from filestore import FilestoreError, Store
store, dice = Store(sys.argv[1]), random.Random(sys.argv[2])
print(flush=True)
sys.stdin.read(1)
while True:
    time.sleep(0.02)  # leaves the processors to those who follow
    name, action = f"object{dice.randrange(30)}", dice.random()
    try:
        if action < 0.1:
            store.withdraw(name)
        elif action < 0.2:
            store.revert(name)
        elif action < 0.4:
            with store.change(name) as change:
                change.set_metadata({"title": f"Title {dice.randrange(9)}"})
                change.add(f"folder/{dice.randrange(3)}.txt", dice.randbytes(9))
        elif action < 0.5:
            with store.batch() as batch:
                for number in dice.sample(range(60), 3):
                    batch.deposit(f"object{number}", dice.randbytes(9), filename="b.png")
        else:
            store.deposit(name, dice.randbytes(9), filename=f"{dice.randrange(3)}.pdf")
    except FilestoreError:
        pass
"""


def contents_of_index(site):
    with inventory_of(site).current() as (database, gap):
        assert gap is None
        return [
            database.execute(sql).fetchall()
            for sql in (
                "SELECT address, first, last, created, name, sha256, format, text FROM files"
                " JOIN words ON words.rowid = key ORDER BY 1, 2, 5",
                "SELECT address, digest, first FROM digests JOIN files USING (key)"
                " ORDER BY 1, 2, 3",
                "SELECT * FROM holdings",
                "SELECT * FROM totals WHERE place = ''",
                "SELECT address, newest, seal, size FROM objects WHERE place = ''",
            )
        ]


@pytest.mark.parametrize("kills", [2, pytest.param(60, marks=pytest.mark.long)])
@pytest.mark.integration
def test_after_eight_writers_are_killed_at_random_the_index_equals_a_rebuilt_one(site, kills):
    dice, replica = random.Random(kills), site.folder / "replica"
    site.store.deposit("first", b"1", filename="a")
    site.filestore("replicate", replica)

    def start():
        return site.start((sys.executable, "-c", WRITER), site.root, dice.random())

    def release(*writers):
        for writer in writers:
            writer.stdout.readline()
        for writer in writers:
            os.write(writer.stdin.fileno(), b"\n")
        return list(writers)

    writers = release(*(start() for _ in range(8)))
    for turn in range(kills):
        contents_of_index(site)
        time.sleep(dice.uniform(0, 0.02))
        victim = writers.pop(dice.randrange(8))
        victim.kill()
        site.finish(victim, -9)
        writers += release(start())
        if turn % 10 == 1:
            site.filestore("replicate", replica, "--changed")
    for writer in writers:
        writer.kill()
    for writer in writers:
        site.finish(writer, -9)
    followed = contents_of_index(site)
    assert len(followed[0]) > 50
    site.filestore("replicate", replica, "--changed")
    ours, theirs = (
        {path: sha for path, sha in digests_in(each).items() if "/versions/" in path}
        for each in (site.root, replica)
    )
    assert ours == theirs
    (site.root / ".filestore/index.sqlite").unlink()
    assert contents_of_index(site) == followed


def test_a_store_of_the_first_release_gets_everything_with_one_command(site, bucket):
    installation.unpack(site, bucket, "a91fe95")
    assert site.filestore("reindex", "--json").summary == {"objects": 5}
    assert found(site, "resume") == [("ark:/13030/é", "résumé.txt")]
    assert "fixity check" in site.filestore("events", installation.RELINKED).output
    assert len(site.filestore("health", "--json", expect=1).records) == 4


def test_a_change_that_no_log_names_is_found_by_an_audit_and_by_reindex(site):
    log = site.root / ".filestore/changes.log"
    site.store.deposit("abc", b"0", filename="0")
    for name, words in (("1", "audit"), ("2", "reindex")):
        before, logged = found(site), log.read_bytes()
        site.store.deposit("abc", b"1", filename=name)
        site.store.deposit(f"new{name}", b"1", filename=name)
        log.write_bytes(logged)
        assert found(site) == before
        site.filestore(words)
        assert found(site, name=name) == [("abc", name), (f"new{name}", name)]


def test_a_log_that_was_lost_is_made_up_for_from_the_disk(site):
    site.store.deposit("abc", b"1", filename="a")
    assert found(site) == [("abc", "a")]
    site.store.deposit("xyz", b"1", filename="x")
    (site.root / ".filestore/changes.log").unlink()
    assert found(site) == [("abc", "a"), ("xyz", "x")]


def test_catching_up_goes_on_from_where_the_time_ran_out(library, monkeypatch):
    monkeypatch.setattr(updating, "_BATCH", 2)
    gaps = []
    while not gaps or gaps[-1]:
        with inventory_of(library, 0).current() as (database, gap):
            gaps.append(gap)
            count = len(list(search.find(database, search.Query())))
    assert ("catching up" in gaps[0], len(gaps) > 5, count) == (True, True, 22)


@pytest.mark.parametrize("batch", [1, 3, 2000])
def test_a_walk_reads_again_just_what_differs_from_the_disk(site, monkeypatch, batch):
    monkeypatch.setattr(updating, "_BATCH", batch)
    lost = ["a", "f", "g", "z"]
    changed = ["record", "seal", "shorter", "longer", "tombstone"]
    for name in [*lost, *changed, "b", "h", "y"]:
        for body in (b"1", b"2"):
            site.store.deposit(name, body, filename="x")
    found(site)
    log = site.root / ".filestore/changes.log"
    logged = log.read_bytes()
    for name in ("longer", "new"):
        site.store.deposit(name, b"3", filename="x")
    log.write_bytes(logged)
    for name in lost:
        shutil.rmtree(site.directory(name))
    flip_bit(site.directory("record") / "versions/2/version.json")
    with (seal := site.directory("seal") / "versions/2/tagmanifest-sha256.txt").open() as file:
        seal.unlink()
        seal.write_text(file.read() + "more\n")
    shutil.rmtree(site.directory("shorter") / "versions/2")
    site.write(site.directory("tombstone") / "tombstone.json", b"{}")
    updated = []
    inventory = inventory_of(site)
    with inventory.current(lambda: updated.append(1), reading=tables.NEW_VERSIONS) as view:
        rows = view.database.execute("SELECT address, state, newest FROM holdings").fetchall()
    expected = dict.fromkeys([*lost, "record", "seal", "shorter"], ("unreadable", 2))
    expected |= {"longer": ("live", 3), "new": ("live", 1), "tombstone": ("half-purged", 0)}
    # In a small batch, a lost object can take the place of one that is then read in full.
    assert len(updated) == len(expected) or batch < len(rows)
    expected |= dict.fromkeys("bhy", ("live", 2))
    assert rows == sorted((address_of(name), *state) for name, state in expected.items())


@pytest.mark.parametrize("has_index", [True, False])
@pytest.mark.integration
def test_one_who_may_not_write_the_index_gets_the_same_answers(site, has_index):
    site.store.deposit("abc", b"1", filename="a")
    if has_index:
        site.filestore("reindex")
    site.store.deposit("xyz", b"1", filename="x")
    (site.root / ".filestore").chmod(0o555)
    before = digests_in(site.root / ".filestore")
    assert [each["id"] for each in site.filestore("find", "--json").records] == ["abc", "xyz"]
    assert site.filestore("health", "--json", expect=1).summary["objects"] == 2
    assert digests_in(site.root / ".filestore") == before


def test_a_deposit_does_not_wait_for_a_locked_index(site):
    site.store.deposit("abc", b"1", filename="a")
    found(site)
    with closing(sqlite3.connect(site.root / ".filestore/index.sqlite")) as holder:
        holder.execute("BEGIN IMMEDIATE")
        site.store.deposit("xyz", b"1", filename="x")
        with inventory_of(site, 0.1).current() as (_, gap):
            assert "locked" in gap
    assert len(found(site)) == 2


@pytest.mark.parametrize(
    ("path", "data"),
    [("versions/1/version.json", b"{}"), ("events/2020-repair.json", b"[]")],
)
@pytest.mark.integration
def test_one_object_that_cannot_be_read_costs_only_itself(filled, path, data):
    (filled.directory("abc") / path).unlink(missing_ok=True)
    filled.write(filled.directory("abc") / path, data)
    assert found(filled, name="?.txt") == [
        ("abc", "a.txt"),
        ("abc", "shared/b.txt"),
        ("xyz", "x.txt"),
    ]
    assert "store: unreadable" in filled.filestore("health", expect=1).output
    listed = filled.filestore("events", "abc", expect=1)
    assert ("Version 3 was stored" in listed.output, "incomplete" in listed.errors) == (True, True)
