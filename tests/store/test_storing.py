import io
import json
import os
import shutil
import sys
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import filestore
from devtools.fill import AWKWARD_NAMES
from filestore import (
    ConfigurationError,
    ConflictError,
    DamageError,
    GoneError,
    InputError,
    NotFoundError,
    Store,
)
from tests.disks import digests_in, flip_bit, objects_in, read, validate_store


def inodes(directory):
    return {path.stat().st_ino for path in directory.glob("versions/*/data/*")}


def test_an_object_has_the_layout_that_the_format_promises(site, store):
    store.deposit("ht722h861h", b"one", filename="world.png")
    store.deposit("ht722h861h", b"two", filename="world.png")
    bag = ["bag-info.txt", "bagit.txt", "data/world.png", "manifest-sha256.txt"]
    bag += ["tagmanifest-sha256.txt", "version.json"]
    directory = site.root / "ht/72/2h/86/ht722h861h"
    found = digests_in(directory)
    assert set(found) == {
        folder + name for folder in ("", "versions/1/", "versions/2/") for name in bag
    }
    record = json.loads((directory / "version.json").read_text())
    assert record["previous"] == found["versions/1/tagmanifest-sha256.txt"]
    assert (directory / "data/world.png").samefile(directory / "versions/2/data/world.png")
    assert json.loads((site.root / "filestore.json").read_text())["format"] == 1
    validate_store(site.root)


@pytest.mark.parametrize(
    "name", [*AWKWARD_NAMES, "\u2028", " x", "é" * 200, "\udcff.bin", "\0", '}, {"name": ']
)
def test_any_name_gives_a_valid_bag_and_is_kept_in_the_record(site, store, name):
    store.deposit("abc", b"\xff\xfe\x00", filename=name)
    assert store.version("abc").file().name == name
    assert read(store, "abc") == b"\xff\xfe\x00"
    validate_store(site.root)


@given(st.lists(st.text(max_size=6), min_size=1, max_size=4), st.text(max_size=8))
@pytest.mark.integration
def test_random_names_and_ids_give_valid_bags(tmp_path_factory, names, object_id):
    store = Store(root := tmp_path_factory.mktemp("store"))
    for number, name in enumerate(names):
        store.deposit(f"x{object_id}", bytes(number), filename=name, role=f"r{number % 2}")
        assert store.version(f"x{object_id}").file(role=f"r{number % 2}").name == name
    validate_store(root)


def test_names_that_differ_by_case_or_normal_form_are_all_kept(site, store):
    names = ["A.txt", "a.txt", "\u00e9", "e\u0301", "Dir/x", "dir/x", "a%", "a?"]
    with store.change("abc") as change:
        for name in names:
            change.add(name, name.encode())
    assert [read(store, "abc", name).decode() for name in names] == names
    on_disk = {unicodedata.normalize("NFC", f.path).lower() for f in store.version("abc").files}
    assert len(on_disk) == len(names)
    validate_store(site.root)


def test_an_empty_file_is_stored(site, store):
    store.deposit("abc", b"", filename="empty")
    assert read(store, "abc") == b""
    validate_store(site.root)


@pytest.mark.parametrize("between", [1, 40])
def test_content_that_returns_is_kept_once(site, store, between):
    contents = [b"A", *(b"B%d" % number for number in range(between)), b"A"]
    for content in contents:
        store.deposit("abc", content, filename="a")
    assert [read(store, "abc", version=each.number) for each in store.versions("abc")] == contents
    assert len(inodes(site.directory("abc"))) == between + 1


def test_good_bytes_are_never_dropped_for_a_copy_that_has_rotted(site, store):
    store.deposit("abc", b"good", filename="a")
    flip_bit(site.directory("abc") / "data/a")
    with pytest.raises(DamageError, match="audit --repair"):
        read(store, "abc")
    assert store.deposit("abc", b"good", filename="a").number == 2
    assert read(store, "abc") == b"good"


def test_where_links_fail_files_are_copied(site, store, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(1, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    for content in (b"A", b"B", b"A"):
        store.deposit("abc", content, filename="a")
    assert len(inodes(site.directory("abc"))) == 3
    assert not (site.directory("abc") / "quarantine").exists()
    validate_store(site.root)


def test_a_deposit_replaces_only_the_file_with_its_role(store):
    store.deposit("abc", b"1", filename="first.tif")
    store.deposit("abc", b"t", filename="small.jpg", role="thumbnail")
    version = store.deposit("abc", b"2", filename="second.tif")
    assert [file.path for file in version.files] == ["data/second.tif", "data/thumbnail/small.jpg"]


@pytest.mark.parametrize("objects", [1, 8])
def test_every_write_of_eight_threads_is_a_version(site, objects):
    def write(number):
        site.store.deposit(f"id{number % objects}", b"%d" % number, filename="a")

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(48)))
    store = site.store
    found = [read(store, i, version=v.number) for i in store.ids() for v in store.versions(i)]
    assert sorted(map(int, found)) == list(range(48))
    validate_store(site.root)


def test_every_write_of_eight_processes_is_a_version(site, store):
    script = (
        "import sys, filestore\nfor n in range(6):"
        " filestore.Store('store').deposit('abc', f'{sys.argv[1]}{n}'.encode(), filename='a')"
    )
    for process in [site.start((sys.executable, "-c", script, number)) for number in range(8)]:
        site.finish(process)
    assert len({each.file().sha256 for each in store.versions("abc")}) == 48
    validate_store(site.root)


def test_a_slow_upload_does_not_hold_the_objects_lock(store):
    class Slow(io.BytesIO):
        def read(self, size):
            if not self.tell():
                store.deposit("abc", b"quick", filename="a")
            return super().read(size)

    assert store.deposit("abc", Slow(b"slow"), filename="a").number == 2


def test_a_tight_umask_does_not_hide_files_from_the_web_server(site, store):
    before = os.umask(0o077)
    try:
        store.deposit("abc", b"1", filename="a")
        store.deposit("abc", b"2", filename="a", role="thumbnail")
    finally:
        os.umask(before)
    for path in [site.root, *site.root.glob("[!.]*"), *(site.root / "ab").rglob("*")]:
        wanted = 0o005 if path.is_dir() else 0o004
        assert path.stat().st_mode & wanted == wanted, path
    assert (site.directory("abc") / "data/a").stat().st_mode & 0o222 == 0


def test_removing_an_id_leaves_a_longer_one_untouched(site, store):
    for object_id in ("abcd", "abcdef"):
        store.deposit(object_id, b"x", filename="a")
    before = digests_in(site.directory("abcdef"))
    site.filestore("purge", "abcd", "--yes")
    assert digests_in(site.directory("abcdef")) == before
    assert list(store.ids()) == ["abcdef"]


def test_each_odd_id_has_its_own_directory(site, store):
    ids = ["..", "a/b", "a=b", "ark:/13030/xt12t3", "example:1", "x" * 400, "x" * 401, "書類"]
    for object_id in ids:
        store.deposit(object_id, object_id.encode(), filename="a")
    assert sorted(store.ids()) == sorted(ids)
    assert len(objects_in(site.root)) == len(ids)
    assert [path.name for path in site.folder.iterdir()] == ["store"]
    validate_store(site.root)


@pytest.mark.parametrize("rounds", [200, pytest.param(5000, marks=pytest.mark.long)])
def test_no_file_descriptor_is_leaked(store, rounds):
    store.deposit("first", b"", filename="a")
    before = len(os.listdir("/proc/self/fd"))
    for number in range(rounds):
        store.deposit(f"id{number % 100}", b"%d" % number, filename="a")
        read(store, f"id{number % 100}")
        next(store.ids())
        with pytest.raises(DamageError):
            store.deposit("short", b"x", size=2)
    assert len(os.listdir("/proc/self/fd")) <= before


def test_depositing_a_path_leaves_the_source_as_it_was(site, store):
    source = site.write("scan.tif", b"pixels")
    before = source.stat()
    assert store.deposit("abc", source).file().name == "scan.tif"
    after = source.stat()
    assert (after.st_mode, after.st_mtime_ns, after.st_nlink) == (
        before.st_mode,
        before.st_mtime_ns,
        1,
    )


def test_a_stale_change_is_refused(store):
    store.deposit("abc", b"1", expected_version=0)
    with pytest.raises(ConflictError), store.change("abc", expected_version=1) as change:
        change.set_metadata({"title": "mine"})
        store.deposit("abc", b"2")
    assert store.version("abc").metadata == {}


@pytest.mark.parametrize("path", ["../x", "/x", "a//b", ""])
def test_a_path_cannot_lead_out_of_an_object(store, path):
    with pytest.raises(InputError), store.change("abc") as change:
        change.add(path, b"x")


def test_withdrawal_destroys_nothing_and_can_be_undone(site, store):
    store.deposit("abc", b"1", filename="a")
    store.withdraw("abc")
    with pytest.raises(GoneError):
        store.open("abc", version=1)
    assert list(store.ids()) == []
    validate_store(site.root)
    assert store.revert("abc").number == 3
    assert read(store, "abc") == b"1"
    validate_store(site.root)


@pytest.mark.integration
def test_a_batch_stores_new_repeated_and_contested_objects(site, store):
    store.deposit("old", b"0", filename="a")
    with store.batch() as batch:
        for object_id, content in [("old", b"1"), ("new", b"2"), ("new", b"3"), ("rival", b"4")]:
            batch.deposit(object_id, content, filename="a")
        store.deposit("rival", b"theirs", filename="a")
        for number in range(600):
            batch.deposit(f"page{number}", b"same", filename="a")
    assert [read(store, each) for each in ("old", "new", "rival")] == [b"1", b"3", b"4"]
    assert [len(store.versions(each)) for each in ("old", "new", "rival")] == [2, 2, 2]
    assert len(list(store.ids())) == 603
    validate_store(site.root)


def test_reading_never_creates_a_store(site, store):
    with pytest.raises(ConfigurationError, match="Is the volume mounted"):
        list(store.ids())
    assert not site.root.exists()


def test_a_named_store_must_be_there_and_match(site, store):
    with pytest.raises(ConfigurationError, match="mounted"):
        Store(site.root, store_id="ours").deposit("abc", b"")
    store.deposit("abc", b"")
    with pytest.raises(ConfigurationError, match="not ours"):
        Store(site.root, store_id="ours").deposit("abc", b"")


def test_a_volume_that_goes_away_is_not_made_again(site, store):
    store.deposit("abc", b"")
    shutil.rmtree(site.root)
    site.root.mkdir()
    with pytest.raises(ConfigurationError, match="mounted"):
        store.deposit("abc", b"")
    assert not list(site.root.iterdir())


def test_someone_elses_directory_and_a_newer_format_are_refused(site, store):
    site.write("store/thesis.pdf", b"")
    with pytest.raises(ConfigurationError, match="not a filestore"):
        store.deposit("abc", b"")
    site.write("store/filestore.json", b'{"format": 2, "id": "x"}')
    with pytest.raises(ConfigurationError, match="Upgrade"):
        store.deposit("abc", b"")


def test_what_is_not_there_is_named(store):
    store.deposit("abc", b"")
    for where, cause in [
        ({"object_id": "xyz"}, "no object xyz"),
        ({"object_id": "abc", "version": 2}, "no version 2"),
        ({"object_id": "abc", "version": 0}, "no version 0"),
        ({"object_id": "abc", "role": "thumbnail"}, "role thumbnail"),
    ]:
        with pytest.raises(NotFoundError, match=cause):
            store.open(**where)


def test_every_public_error_is_a_filestore_error():
    errors = [getattr(filestore, name) for name in filestore.__all__ if name.endswith("Error")]
    assert errors
    assert all(issubclass(error, filestore.FilestoreError) for error in errors)
