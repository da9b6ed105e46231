"""`filestore-migrate all`: the runbook in one command, and what it will not relink."""

import hashlib
import shutil
import sys
from itertools import count

from filestore.cli import progress
from migrate.steps import room
from tests.sites import wait_until


def started(site, fedora, objects=3, **options):
    site.attach(fedora)
    site.filler.ordinary(objects, size=20_000)
    site.set_up()
    site.start_server("serve")
    site.start_server("gateway", **options)
    return site


def relinked(site):
    return site.migrate("status", "--json").records[0]["migration"].get("migrated", 0)


def test_it_goes_from_the_count_to_the_audit_and_says_what_fedora_can_free(new_site, fedora4):
    site = started(new_site, fedora4)
    planned = site.migrate("all", "--dry-run", "--json").summary
    assert [each["places"] for each in planned["volumes"]] == [
        ["the store"],
        [f"the replica {site.replica}"],
    ]
    assert not list(site.root.glob("??"))
    printed = site.migrate("all", "--csv", "proof.csv").output
    assert "The migration is complete.\nMoved:  3 of 3 objects" in printed
    assert "Proved: 3 of 3 objects with files agree" in printed
    payloads = {
        path.read_bytes()
        for path in site.root.glob("??/*/*/*/*/versions/*/data/**/*")
        if path.is_file()
    }
    again = site.migrate("all", "--json").summary
    assert (again["complete"], again["versions"], again["with_all_copies"]) == (True, 0, 3)
    assert again["freeable_bytes"] == sum(map(len, payloads))
    assert "Fedora can free" in site.migrate("status").output

    binaries = shutil.copytree(
        fedora4.binary_directory, site.folder / "binaries", ignore_dangling_symlinks=True
    )
    largest = max(payloads, key=len)
    next(binaries.glob(f"??/??/??/{hashlib.sha1(largest).hexdigest()}")).unlink()
    status = site.migrate("status", "--binary-directory", binaries, "--json").records[0]
    assert len(largest) <= status["freed_bytes"] < status["freeable_bytes"]


def test_nothing_is_relinked_without_a_gateway_or_a_second_volume(new_site, fedora4):
    site = started(new_site, fedora4, 1, FEDORA_URL=f"{fedora4.rest}/another")
    assert "No gateway serves" in site.migrate("all", expect=2).errors
    site.start_server("gateway")
    beside = {"REPOSITORY_FILESTORE_REPLICAS": site.folder / "beside"}
    assert "on the same volume" in site.migrate("all", expect=2, **beside).errors
    assert (
        "no second copy" in site.migrate("all", expect=2, REPOSITORY_FILESTORE_REPLICAS="").errors
    )
    assert relinked(site) == 0


def test_an_object_that_no_replica_holds_keeps_its_bytes_in_fedora(new_site, fedora4):
    site = started(new_site, fedora4, 2)
    settings = ("--env-file", site.env_file)
    site.filestore("replicate")
    failed = site.migrate("run", "--if-replicated", "--json", *settings, expect=1).records
    assert [each["code"] for each in failed] == ["not-replicated"] * 2
    assert "not-relinked" in site.migrate("verify", *settings, expect=1).output
    # The replica cannot take the first object, since a file is in the way of its folder.
    (obstacle := site.replica / failed[0]["id"][:2]).touch()
    ended = site.migrate("all", expect=1)
    assert "NOT complete.\nMoved:  1 of 2 objects" in ended.output
    assert relinked(site) == 1
    obstacle.unlink()
    assert "Moved:  2 of 2 objects" in site.migrate("all").output


def test_it_can_be_killed_in_each_step_and_repeated(new_site, fedora4):
    site, log = started(new_site, fedora4, 6), new_site.folder / "migration.log"
    for has_begun in (
        lambda: any(site.root.glob("??")),
        lambda: site.replica.exists(),
        lambda: "--if-replicated" in log.read_text(),
    ):
        process = site.start((sys.executable, "-m", "migrate"), "all")
        wait_until(has_begun)
        process.kill()
        process.wait()
    summary = site.migrate("all", "--json").summary
    assert (summary["complete"], summary["verified"]) == (True, 6)
    assert site.doctor() == ""


def test_places_on_one_volume_are_added_up(tmp_path):
    size = int(room.free_space(str(tmp_path)) * 0.4)
    store, replica, backup = (str(tmp_path / name) for name in ("store", "replica", "backup"))
    assert [each.fits for each in room.needs(size, 1, store, [replica], None)] == [True]
    here, bucket = room.needs(size, 1, store, [replica, "s3://a/b"], backup)
    assert (here.fits, len(here.places), bucket.free) == (False, 3, None)
    assert str(here).endswith("which is too little.")


def test_progress_counts_objects_though_fedora_lists_more(capsys, monkeypatch):
    clock = count(0, 20)
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    with progress.progress("run", 8, lambda: "1 object") as advance:
        advance(), advance()
    assert capsys.readouterr().err == "run: 1 object, 25% done, 0:02:00 left\n"
