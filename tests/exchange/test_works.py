import json
import os
import shutil
import sys

import pytest

from filestore import Store
from tests.disks import digests_in, flip_bit, read, validate_store
from tests.sites import wait_until

WRITER = """
import sys, filestore
store = filestore.Store("store")
for number in range(int(sys.argv[1]), int(sys.argv[2]), 4):
    with store.change(f"page-{number}") as page:
        page.add(f"{number}.tif", b"scan %d" % number, role="original")
        page.set_metadata({"label": f"p. {number}"})
"""


def make_work(store, object_id, members):
    with store.change(object_id) as change:
        change.set_metadata({"title": object_id})
        change.set_members(members)


def assert_round_trip(site, work):
    """The exported tree, imported into an empty store, gives the same objects and histories."""
    other, tree = site.folder / "other", site.folder / "tree"
    site.filestore("export", work, tree, "--format", "tree")
    for _ in range(2):
        site.filestore("import", work, tree, REPOSITORY_FILESTORE=other)
    theirs, ours = digests_in(other), digests_in(site.root)
    del theirs["filestore.json"]
    assert theirs.items() <= ours.items()
    ids = list(Store(other).ids())
    assert all(Store(other).versions(each) == site.store.versions(each) for each in ids)
    return ids


@pytest.mark.parametrize("pages", [100, pytest.param(2000, marks=pytest.mark.long)])
@pytest.mark.integration
def test_a_book_is_preserved_in_parallel_changed_and_deleted(site, store, pages):
    writers = [site.start((sys.executable, "-c", WRITER, first, pages)) for first in range(4)]
    wait_until(site.directory("page-1").exists)
    store.deposit("page-1", b"rescanned", filename="1.tif")
    assert any(writer.poll() is None for writer in writers)
    for writer in writers:
        site.finish(writer)
    make_work(store, "book", [f"page-{number}" for number in range(pages)])

    site.filestore("members", "book", "--remove", "page-2", "--expect", 1)
    site.filestore("rm", "page-2")
    store.deposit("plate", b"a plate", filename="plate.tif")
    assert (
        "version 2"
        in site.filestore("members", "book", "--add", "plate", "--expect", 1, expect=1).errors
    )
    site.filestore("members", "book", "--add", "plate", "--at", 2)
    assert store.version("book").members[:4] == ("page-0", "plate", "page-1", "page-3")
    assert len(store.version("book", 1).members) == pages

    assert len(assert_round_trip(site, "book")) == pages + 1
    assert read(Store(site.folder / "other"), "page-1") == b"rescanned"
    site.filestore("rm", "book", "--recursive")
    assert not list(store.ids())
    assert store.revert("page-1").metadata == {"label": "p. 1"}
    validate_store(site.root)


def test_a_work_of_several_volumes_nests_in_its_export(site, store):
    for page in ("a/1", "a/2", "shared"):
        store.deposit(page, page.encode(), filename="scan.tif")
    make_work(store, "volume-1", ["a/1", "shared"])
    make_work(store, "volume-2", ["a/2", "shared"])
    make_work(store, "set", ["volume-1", "volume-2"])
    assert len(assert_round_trip(site, "set")) == 6
    assert (site.folder / "tree/members/volume-2/members/a=2/data/scan.tif").read_bytes() == b"a/2"


def test_cycles_and_missing_members_are_reported(site, store):
    make_work(store, "set", ["volume"])
    make_work(store, "volume", ["set", "lost"])
    errors = site.filestore("export", "set", "tree", "--format", "tree", expect=1).errors
    assert "a cycle: set > volume > set" in errors
    assert "a missing member: set > volume > lost" in errors
    assert not (site.folder / "tree").exists()


@pytest.mark.parametrize(
    ("harm", "cause"),
    [(lambda page: flip_bit(page / "data/a"), "damaged"), (shutil.rmtree, "missing")],
)
def test_a_harmed_tree_imports_nothing(site, store, harm, cause):
    for page in ("first", "second"):
        store.deposit(page, page.encode(), filename="a")
    make_work(store, "book", ["first", "second"])
    site.filestore("export", "book", "tree", "--format", "tree")
    harm(site.folder / "tree/members/first")
    ended = site.filestore("import", "book", "tree", expect=1, REPOSITORY_FILESTORE="other")
    assert cause in ended.errors
    assert not (site.folder / "other").exists()


@pytest.mark.parametrize("layout", ["bagit", "tree", "ocfl"])
@pytest.mark.parametrize("harm", [flip_bit, os.unlink])
def test_an_export_of_damage_points_to_repair_and_leaves_nothing(site, store, layout, harm):
    store.deposit("page", b"ink", filename="a")
    harm(site.directory("page") / "versions/1/data/a")
    ended = site.filestore("export", "page", "out", "--format", layout, expect=1)
    assert "audit --repair" in ended.errors
    assert not (site.folder / "out").exists()


def test_metadata_and_members_are_read_as_people_save_them(site):
    metadata = {"title": "Bücher", "pages": [1, 2.5, None]}
    text = json.dumps(metadata, indent=1, ensure_ascii=False).replace("\n", "\r\n")
    site.filestore("metadata", "book", "--set", site.write("m.json", text.encode("utf-16")))
    site.filestore("members", "book", "--set", "-", stdin=b"\xef\xbb\xbfid\r\n b \r\n\r\na\r\n")
    assert json.loads(site.filestore("metadata", "book").output) == metadata
    assert site.filestore("members", "book").output == "b\na\n"
    for bad in (b"[1]", b"{", b'{"a": NaN}'):
        assert (
            "JSON" in site.filestore("metadata", "book", "--set", "-", stdin=bad, expect=2).errors
        )
