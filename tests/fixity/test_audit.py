import csv
import io
import json
import math
import os
import shutil
import sys

import pytest

from filestore.fixity import audit as auditing
from filestore.fixity.check import check
from filestore.index.database import STORE, open_index
from filestore.index.findings import Known
from filestore.parallel import Workers
from filestore.replicas import directory as directories
from filestore.store.root import Root
from tests.disks import digests_in, flip_bit, overwrite, validate_store


def replace_in(path, old, new):
    assert old in path.read_bytes()
    overwrite(path, path.read_bytes().replace(old, new))


def put_the_top_back(directory):
    for path in [*directory.glob("*.*"), directory / "data/a.txt"]:
        path.unlink()
        os.link(directory / "versions/2" / path.relative_to(directory), path)


def lose_newest_without_trace(directory):
    put_the_top_back(directory)
    shutil.rmtree(directory / "versions/3")


def detach_and_flip(path):
    data = path.read_bytes()
    path.unlink()
    path.write_bytes(data.swapcase())


DAMAGE = {
    "flipped bit": ("checksum-mismatch", lambda d: flip_bit(d / "data/shared/b.txt")),
    "truncation": ("size-mismatch", lambda d: overwrite(d / "versions/1/data/a.txt", b"fi")),
    "missing file": ("missing-file", lambda d: (d / "versions/2/data/a.txt").unlink()),
    "extra file": ("extra-file", lambda d: (d / "versions/1/data/stray").write_text("?")),
    "extra file at the top": ("extra-file", lambda d: (d / "data/stray").write_text("?")),
    "damage at the top alone": ("checksum-mismatch", lambda d: detach_and_flip(d / "data/a.txt")),
    "edited manifest": (
        "manifest-changed",
        lambda d: replace_in(d / "versions/2/manifest-sha256.txt", b"a.txt", b"c.txt"),
    ),
    "edited tag manifest": (
        "manifest-changed",
        lambda d: flip_bit(d / "tagmanifest-sha256.txt", 64),
    ),
    "edited version.json": (
        "record-changed",
        lambda d: replace_in(d / "version.json", b'"author": null', b'"author": "me"'),
    ),
    "edited bag-info": ("tag-file-changed", lambda d: flip_bit(d / "versions/1/bag-info.txt")),
    "missing middle version": ("missing-version", lambda d: shutil.rmtree(d / "versions/2")),
    "missing newest version": ("missing-newest-version", lambda d: shutil.rmtree(d / "versions/3")),
    "newest version lost without trace": ("missing-newest-version", lose_newest_without_trace),
    "missing object": ("missing-object", shutil.rmtree),
    "unreadable file": ("unreadable", lambda d: (d / "versions/1/data/a.txt").chmod(0)),
}


def codes(ended):
    return {record["code"] for record in ended.records}


def bags_in(root):
    beside = ("/events/", "/quarantine/")
    return {p: d for p, d in digests_in(root).items() if not any(each in p for each in beside)}


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.integration
def test_each_kind_of_damage_has_its_code_and_is_repaired(replicated, kind):
    (code, harm), site = DAMAGE[kind], replicated
    before = bags_in(site.root)
    harm(site.directory("abc"))
    assert codes(site.filestore("audit", "--json", expect=1)) == {code}
    assert site.filestore("audit", "--repair", "--json").summary["repaired"] == 1
    assert bags_in(site.root) == before
    validate_store(site.root)
    assert site.filestore("audit", "--json").summary["ok"] == 2
    assert "recovery" in site.filestore("events", "abc").output


@pytest.mark.parametrize(("options", "status"), [((), 1), (("--repair",), 0)])
def test_a_stale_top_level_bag_is_reported_and_finished(replicated, options, status):
    put_the_top_back(replicated.directory("abc"))
    ended = replicated.filestore("audit", "--json", *options, expect=status)
    assert codes(ended) == {"stale-top-level"}
    assert (replicated.directory("abc") / "data/a.txt").read_bytes() == b"third"
    validate_store(replicated.root)


def test_a_version_that_was_rewritten_whole_breaks_the_chain(replicated, tmp_path):
    forger = type(replicated.store)(tmp_path / "forged")
    forger.deposit("abc", b"forged", filename="a.txt")
    version = replicated.directory("abc") / "versions/1"
    shutil.rmtree(version)
    shutil.copytree(tmp_path / "forged/ab/c_/__/__/abc/versions/1", version)
    assert codes(replicated.filestore("audit", "--json", expect=1)) == {"broken-chain"}
    replicated.filestore("audit", "--repair")
    assert (version / "data/a.txt").read_bytes() == b"first"


def test_a_repair_sets_the_damage_aside_and_mends_every_link(replicated):
    directory = replicated.directory("abc")
    overwrite(directory / "data/shared/b.txt", b"IN EVERY VERSION")
    replicated.filestore("audit", "--repair")
    assert {path.read_bytes() for path in directory.glob("quarantine/**/b.txt")} == {
        b"IN EVERY VERSION"
    }
    assert (directory / "data/shared/b.txt").stat().st_nlink == 4


def test_another_version_is_enough_to_repair_from(filled):
    (filled.directory("abc") / "versions/2/data/shared/b.txt").unlink()
    filled.filestore("audit", "--repair")
    validate_store(filled.root)


def test_with_no_good_copy_nothing_changes(replicated):
    for position, root in enumerate((replicated.root, replicated.folder / "replica")):
        flip_bit(root / "ab/c_/__/__/abc/versions/1/data/a.txt", position)
    before = digests_in(replicated.folder / "replica"), digests_in(replicated.root)
    assert "no good copy" in replicated.filestore("audit", "--repair", expect=1).output
    assert (digests_in(replicated.folder / "replica"), digests_in(replicated.root)) == before


def test_every_failure_is_reported_and_the_totals_add_up(site):
    for object_id in ("=one", "two", "three", "four"):
        site.store.deposit(object_id, b"content", filename="a")
    flip_bit(site.directory("=one") / "data/a")
    flip_bit(site.directory("two") / "data/a")
    (site.directory("three") / "data/a").chmod(0)
    summary = site.filestore("audit", "--json", expect=1).summary
    assert [summary[key] for key in ("objects", "ok", "damaged", "could-not-check")] == [4, 1, 2, 1]
    table = site.filestore("audit", "--failed", "--csv", expect=1)
    assert {row["id"] for row in csv.DictReader(io.StringIO(table.output))} == {
        "'=one",
        "two",
        "three",
    }
    assert "Checked 3 objects" in table.errors


@pytest.mark.parametrize("command", ["audit", "reindex", "ls", "dedupe"])
def test_a_root_that_is_not_mounted_is_an_error(site, command):
    site.root.mkdir()
    assert "Is the volume mounted" in site.filestore(command, expect=2).errors
    assert not list(site.root.iterdir())


@pytest.mark.parametrize("witness", ["index", "replica"])
@pytest.mark.parametrize("kind", ["missing object", "newest version lost without trace"])
@pytest.mark.integration
def test_a_loss_is_noticed_from_the_index_or_a_replica_alone(replicated, witness, kind):
    if witness == "index":
        del replicated.settings["REPOSITORY_FILESTORE_REPLICAS"]
    else:
        (replicated.root / ".filestore/index.sqlite").unlink()
    DAMAGE[kind][1](replicated.directory("abc"))
    for _ in range(2):
        assert codes(replicated.filestore("audit", "--json", expect=1)) == {DAMAGE[kind][0]}


@pytest.mark.parametrize("budget", [("--max-bytes", "1"), ("--max-time", "0")])
@pytest.mark.integration
def test_a_budget_covers_the_store_over_several_nights(site, budget):
    ids = ["one", "two", "three"]
    for object_id in ids:
        site.store.deposit(object_id, b"content", filename="a")
        flip_bit(site.directory(object_id) / "data/a")
    nights = [site.filestore("audit", *budget, "--json", expect=1) for _ in range(4)]
    checked = [record["id"] for night in nights for record in night.records]
    assert (sorted(checked[:3]), checked[3:]) == (sorted(ids), checked[:1])
    assert site.filestore("audit", "--max-age", "1h", "--json", expect=1).summary["damaged"] == 3
    for object_id in ids:
        flip_bit(site.directory(object_id) / "data/a")
    site.filestore("audit", "--failed")
    assert site.filestore("audit", "--max-age", "1h", "--json").summary["objects"] == 0


def test_a_store_too_large_to_list_in_one_night_is_still_covered(site, monkeypatch):
    ids = ["abcdefgh", "abcdefghi", "abx", "z"]
    for object_id in ids:
        site.store.deposit(object_id, b"")
    monkeypatch.setattr(auditing, "_LEAST_LISTING_SECONDS", 0)
    place = directories.DirectoryPlace(Root(str(site.root)))
    budget = auditing.Schedule(max_seconds=0)
    with open_index(str(site.folder / "index"), place.identify()) as index:
        for night in range(1, 7):
            (report,) = auditing.audit(place, STORE, [], index, budget, Workers(1))
            assert report.id == (ids * 2)[night - 1]
            assert index.count_before(STORE, math.inf) == min(night, 4)


def test_the_index_can_lie_elsewhere_and_be_rebuilt(filled):
    index = filled.folder / "local/index.sqlite"
    filled.settings["REPOSITORY_FILESTORE_INDEX"] = str(index)
    filled.filestore("audit")
    assert not (filled.root / ".filestore/index.sqlite").exists()
    index.write_bytes(b"not a database" * 100)
    assert "reindex" in filled.filestore("audit", expect=2).errors
    assert "2 objects" in filled.filestore("reindex").output
    shutil.rmtree(filled.directory("xyz"))
    assert codes(filled.filestore("audit", "--json", expect=1)) == {"missing-object"}


def test_a_shared_file_is_read_once_and_from_the_disk(filled, monkeypatch):
    forgotten, real = [], os.posix_fadvise

    def note(descriptor, start, length, advice):
        if advice == os.POSIX_FADV_DONTNEED:
            forgotten.append(os.fstat(descriptor).st_ino)
        real(descriptor, start, length, advice)

    monkeypatch.setattr(os, "posix_fadvise", note)
    place = directories.DirectoryPlace(Root(str(filled.root)))
    assert not check(place.copy("ab/c_/__/__/abc"), Known("ab/c_/__/__/abc")).findings
    files = [path for path in filled.directory("abc").rglob("*") if path.is_file()]
    assert sorted(forgotten) == sorted({path.stat().st_ino for path in files})


@pytest.mark.integration
def test_an_audit_beside_eight_writers_reports_nothing_false(replicated):
    script = (
        "import os, sys, time, filestore\nstore = filestore.Store('store')\nfor n in range(500):\n"
        " if os.path.exists('stop'): break\n"
        " store.deposit(['abc', 'xyz', f'new{n}'][n % 3], os.urandom(9), filename=f'{n % 4}.bin')\n"
        " time.sleep(0.1)"
    )
    writers = [replicated.start((sys.executable, "-c", script)) for _ in range(8)]
    sizes = set()
    for command in ("audit", "audit", "replicate") * 2:
        ended = replicated.filestore(command, "--json")
        assert not ended.records
        sizes.add(json.dumps(ended.summary))
    assert all(writer.poll() is None for writer in writers)
    replicated.write("stop", b"")
    for writer in writers:
        replicated.finish(writer)
    assert len(sizes) > 2
    validate_store(replicated.root)
