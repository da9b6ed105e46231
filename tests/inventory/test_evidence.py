"""All is never said to be well without evidence."""

import shutil

import pytest
import requests

from filestore import DamageError
from filestore.cli.console import Console
from tests.disks import flip_bit
from tests.inprocess import Filestore

XYZ = "xy/z_/__/__/xyz"


@pytest.fixture
def run(filled, monkeypatch):
    """The command, for a store with two replicas, all found good."""
    filled.settings["REPOSITORY_FILESTORE_REPLICAS"] = f"{filled.folder}/r1,{filled.folder}/r2"
    run = Filestore(filled, monkeypatch)
    run("replicate", "--workers", 1)
    run("audit", "--all-copies", "--workers", 1)
    assert len(run("health", "--copies", 3).output.splitlines()) == 1
    return run


def states(run, object_id="xyz"):
    records = run("health", "--json", expect=1).records
    [places] = [each["places"] for each in records if each["id"] == object_id]
    return [place["state"] for place in places]


def lose_index(site):
    (site.root / ".filestore/index.sqlite").unlink()


@pytest.mark.parametrize("rivals", [1, 2])
@pytest.mark.integration
def test_two_histories_are_named_and_both_can_be_kept(run, filled, rivals):
    shutil.rmtree(filled.directory("xyz"))
    for number in range(rivals):
        filled.store.deposit("xyz", b"rival %d" % number, filename="z.txt")
    run("audit", expect=1)
    assert "diverged" in run("restore", "r1", "xyz", expect=1).output
    assert states(run)[0] == "damaged"
    assert "still in the store" in run("restore", "r1", "xyz", "--afresh", expect=2).errors
    filled.directory("xyz").rename(filled.folder / "kept")
    run("restore", "r1", "xyz", "--afresh")
    assert states(run) == ["not-checked", "good", "good"]
    run("put", "xyz", "kept/versions/1/data/z.txt")
    run("replicate")
    run("audit", "--all-copies")
    run("health")
    lose_index(filled)
    run("health")
    assert run("get", "xyz", "--version", 1).output == "another object"
    assert run("get", "xyz").output == "rival 0"


def test_what_is_known_to_be_missing_takes_no_deposit_until_all_of_it_is_back(run, filled):
    filled.store.deposit("xyz", b"second", filename="x.txt")
    run("replicate", "r2")
    shutil.rmtree(filled.directory("xyz"))
    run("audit", expect=1)
    with pytest.raises(DamageError, match="missing"), filled.store.batch() as batch:
        batch.deposit("xyz", b"rival")
    assert "missing-newest-version" in run("restore", "r1", "xyz", expect=1).output
    with pytest.raises(DamageError, match="missing"):
        filled.store.deposit("xyz", b"rival")
    run("restore", "r2", "xyz")
    assert filled.store.deposit("xyz", b"third").number == 3


@pytest.mark.parametrize("words", [(), ("--changed",)])
def test_an_emptied_replica_is_noticed_and_what_is_sent_again_needs_an_audit(run, filled, words):
    for folder in ("ab", "xy"):
        shutil.rmtree(filled.folder / "r2" / folder)
    assert states(run) == ["good", "good", "in-doubt"]
    ended = run("replicate", "r2", "--json", *words)
    assert ended.summary["lost"] == 2
    assert "xyz" in ended.errors
    assert states(run) == ["good", "good", "not-checked"]
    lose_index(filled)
    run("reindex")
    run("replicate")
    assert states(run) == ["good", "good", "not-checked"]


def test_an_audit_of_what_is_due_notices_an_emptied_replica(run, filled):
    shutil.rmtree(filled.folder / "r2/xy")
    assert "missing-object" in run("audit", "--all-copies", "--max-age", "90d", expect=1).output


def test_one_directory_counts_once(run, filled):
    shutil.rmtree(filled.folder / "r2")
    (filled.folder / "r2").symlink_to("r1")
    assert states(run) == ["good", "good", "duplicate"]


@pytest.mark.parametrize("lost", ["", XYZ])
def test_what_is_restored_inherits_no_audit(run, filled, lost):
    run("replicate")
    shutil.rmtree(filled.root / lost)
    run("restore", "r1")
    assert states(run)[0] == "not-checked"
    lose_index(filled)
    assert states(run)[0] == "not-checked"
    assert run("audit", "--max-age", "90d", "--json").summary["ok"] == (1 if lost else 2)
    run("health")


def test_damage_that_a_reader_meets_is_known_and_due(run, filled):
    flip_bit(filled.directory("xyz") / "data/x.txt")
    run("get", "xyz", expect=1)
    assert states(run) == ["damaged", "good", "good"]
    assert run("audit", "--max-age", "90d", "--repair", "--json").summary["repaired"] == 1
    run("health")


def test_damage_that_a_restore_meets_is_known(run, filled):
    flip_bit(filled.folder / "r1" / XYZ / "data/x.txt")
    shutil.rmtree(filled.directory("xyz"))
    run("restore", "r1", "xyz", expect=1)
    assert states(run)[1] == "damaged"


def test_bytes_that_outlive_a_purge_are_mentioned(run):
    run("purge", "xyz", "--yes")
    for words in (["replicate", "r1"], ["audit", "--replica", "r1"]):
        assert "1 purged object are still there" in run(*words).output
    for words in (["replicate", "r1", "--purge"], ["audit", "--replica", "r1"]):
        assert "still there" not in run(*words).output


def test_loose_files_in_the_root_are_a_note(run, filled):
    assert not run("audit").errors
    (filled.root / "scans").mkdir()
    assert "scans" in run("audit").errors


def test_a_failed_repair_is_not_advised_again_and_a_notice_names_it(run, filled, monkeypatch):
    for place in (filled.root, filled.folder / "r1", filled.folder / "r2"):
        flip_bit(place / XYZ / "data/x.txt")
    run("audit", "--all-copies", "--repair", expect=1)
    advice = run("health", expect=1).output
    assert "backup" in advice
    assert "--repair" not in advice
    kept = []
    monkeypatch.setattr(Console, "keep", lambda _, line: kept.append(line))
    run("audit", "--failed", "--csv", expect=1)
    assert any("xyz" in line for line in kept)


def test_the_pages_hear_of_a_bad_download_and_of_an_emptied_replica(run, filled):
    flip_bit(filled.directory("xyz") / "data/x.txt")
    shutil.rmtree(filled.folder / "r2/ab")
    url = run("url", "xyz").output.strip()
    filled.serve()
    assert requests.get(url).status_code >= 500
    host = url.partition("binaries/")[0]
    assert "x.txt" in requests.get(f"{host}damage").text
    run("report", "-o", "report.html")
    assert "has lost objects" in (filled.folder / "report.html").read_text()
