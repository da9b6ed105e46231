import hashlib

import pytest

from devtools.old_stores import write_snapshot
from tests.disks import flip_bit, read
from tests.migrate.sources.test_foxml import rescue_twice


@pytest.mark.parametrize("name", ["format-1", "format-5"])
def test_each_snapshot_of_the_public_repositories_has_its_files(site, store, public_data, name):
    source = public_data("boar") / name
    rescue_twice(site, "from-boar", source / "repo")
    versions = {v.source["snapshot"]: v for each in store.ids() for v in store.versions(each)}
    listings = list(source.glob("r*.md5"))
    assert listings
    for listing in listings:
        version = versions[int(listing.stem[1:])]
        lines = listing.read_text(encoding="utf-8-sig").splitlines()
        assert {
            path: hashlib.md5(read(store, version.id, path, version=version.number)).hexdigest()
            for path in version.tree
        } == {line[34:]: line[:32] for line in lines}


@pytest.mark.integration
def test_gaps_settings_and_a_queued_snapshot_are_understood(site, store):
    write_snapshot(site.folder / "boar", 1, "photos", {})
    write_snapshot(site.folder / "boar", 2, "__meta_photos", {"ignore.json": b"[]"})
    write_snapshot(site.folder / "boar", 5, "photos", {"a": b"1", "b": b"2"}, base=1)
    rescue_twice(site, "from-boar", site.folder / "boar")
    write_snapshot(
        site.folder / "boar", 10, "photos", {"a": None, "a/c": b"3"}, base=5, queued=True
    )
    rescue_twice(site, "from-boar", site.folder / "boar")
    assert list(store.ids()) == ["photos"]
    assert [
        (each.created, each.message, sorted(each.tree)) for each in store.versions("photos")
    ] == [
        ("2011-03-13T07:06:45Z", "Snapshot 5", ["a", "b"]),
        ("2011-03-13T07:06:50Z", "Snapshot 10", ["a/c", "b"]),
    ]
    assert store.version("photos").file("b").modified == "2001-09-09T01:46:40Z"


@pytest.mark.integration
def test_damage_costs_one_session(site, store):
    for number, name in enumerate(["rotten", "unparsable", "escaping", "healthy"], 1):
        write_snapshot(
            site.folder / "boar",
            number,
            name,
            {"../a" if name == "escaping" else "a": name.encode()},
        )
    flip_bit(next(site.folder.glob(f"boar/blobs/*/{hashlib.md5(b'rotten').hexdigest()}")))
    site.write("boar/sessions/2/bloblist.json", b"[{")
    site.migrate("from-boar", "boar", expect=1)
    assert site.failures == {
        "rotten": "digest-mismatch",
        "unparsable": "damaged-record",
        "escaping": "bad-input",
    }
    assert list(store.ids()) == ["healthy"]
