import hashlib
import json
import shutil

import pytest
import requests
from ocfl import StorageRoot

from filestore import Store
from filestore.exchange import ocfl
from tests.disks import flip_bit, read

HEAD = "extensions/0005-mutable-head"


def sha512(data):
    return hashlib.sha512(data).hexdigest()


def write_inventory(site, folder, inventory):
    data = json.dumps(inventory).encode()
    site.write(f"{folder}/inventory.json", data)
    return site.write(f"{folder}/inventory.json.sha512", f"{sha512(data)} inventory.json".encode())


def with_mutable_head(site, content, revision=1, path=None):
    """An empty first version, as Fedora 6 begins an object, and the true state in the head."""
    first = {"created": "2024-01-01T00:00:00Z", "state": {}}
    inventory = {"id": "info:fedora/a", "type": "https://ocfl.io/1.1/spec/#inventory", "head": "v1"}
    inventory |= {"digestAlgorithm": "sha512", "manifest": {}, "versions": {"v1": first}}
    site.write("object/0=ocfl_object_1.1", b"ocfl_object_1.1\n")
    write_inventory(site, "object/v1", inventory)
    sidecar = write_inventory(site, "object", inventory)
    site.write(f"object/{HEAD}/root-inventory.json.sha512", sidecar.read_bytes())
    place = f"{HEAD}/head/content/r{revision}/a.txt"
    second = {"created": f"2024-02-0{revision}T00:00:00Z", "state": {sha512(content): ["a.txt"]}}
    inventory |= {"head": "v2", "manifest": {sha512(content): [path or place]}}
    write_inventory(
        site, f"object/{HEAD}/head", inventory | {"versions": {"v1": first, "v2": second}}
    )
    return site.write(f"object/{place}", content)


def test_a_mutable_head_is_imported_and_followed_as_it_changes(site, store, filestore):
    for revision, content in enumerate([b"first", b"second"], 1):
        with_mutable_head(site, content, revision)
        for _ in range(2):
            filestore("import", "abc", "object")
            assert store.version("abc").number == revision + 1
        assert read(store, "abc", "a.txt") == content
    assert read(store, "abc", "a.txt", version=2) == b"first"


@pytest.mark.parametrize(
    "name",
    ["head/content/r1/a.txt", "head/inventory.json", "root-inventory.json.sha512"],
)
@pytest.mark.parametrize("harm", [flip_bit, lambda path: path.unlink()], ids=["flipped", "lost"])
def test_a_damaged_mutable_head_is_never_taken_for_none(site, filestore, name, harm):
    with_mutable_head(site, b"first")
    harm(site.folder / "object" / HEAD / name)
    assert "[E0" not in filestore("import", "abc", "object", expect=1).errors
    assert not site.directory("abc").exists()


def test_a_mutable_head_cannot_name_a_file_outside_its_object(site, filestore):
    site.write("private", b"first")
    with_mutable_head(site, b"first", path=f"{HEAD}/head/content/../../../../../private")
    assert "E099" in filestore("import", "abc", "object", expect=1).errors


def test_a_whole_store_goes_out_as_a_valid_root_and_comes_back(site, store, book, filestore):
    ids = ["book", "volume", "page/1", "page/2", "ark:/書 %" + "x" * 300]
    store.deposit(ids[-1], b"")
    store.withdraw(ids[-1])
    filestore("export", "--all", "--format", "ocfl", "out")
    root = StorageRoot(root=str(site.folder / "out"))
    assert (root.validate(), root.num_objects, root.good_objects) == (True, 5, 5)
    assert all((site.folder / "out" / root.object_path(each)).is_dir() for each in ids)
    filestore("export", "book", "work.zip", "--format", "ocfl", "--members")
    for words, count in ((["work.zip"], 4), (["unused", "out"], 5), (["out"], 5)):
        ended = filestore("import", *words, "--json", REPOSITORY_FILESTORE="other")
        assert ended.summary == {"objects": count, "failed": 0}
    assert all(Store(site.folder / "other").versions(each) == store.versions(each) for each in ids)


def test_a_bad_object_in_a_fedora_6_home_costs_only_itself(site, store, filestore):
    with_mutable_head(site, b"first")
    root = site.write("home/data/ocfl-root/0=ocfl_1.1", b"ocfl_1.1\n").parent
    for place in ("a/good", "b/bad", "c/bare"):
        shutil.copytree(site.folder / "object", root / place)
    flip_bit(root / "b/bad/inventory.json")
    for name in ("0=ocfl_object_1.1", "inventory.json"):
        (root / "c/bare" / name).unlink()
    failed = {each.get("path") for each in filestore("import", "home", "--json", expect=1).records}
    assert {"b/bad/", "c/bare/"} <= failed
    assert (list(store.ids()), read(store, "info:fedora/a", "a.txt")) == (
        ["info:fedora/a"],
        b"first",
    )


def test_a_long_history_has_only_the_inventory_that_is_required(
    site, store, filestore, monkeypatch
):
    monkeypatch.setattr(ocfl, "MOST_VERSIONS_WITH_INVENTORIES", 2)
    for number in (1, 2, 3):
        store.deposit("abc", b"%d" % number)
        filestore("export", "abc", number, "--format", "ocfl")
    counts = [len(list((site.folder / name).rglob("inventory.json"))) for name in "123"]
    assert counts == [2, 3, 1]
    filestore("import", "abc", "3", REPOSITORY_FILESTORE="other")
    assert Store(site.folder / "other").versions("abc") == store.versions("abc")


@pytest.mark.long
def test_a_real_fedora_6_comes_in_with_its_mutable_heads(site, store, start_fedora):
    off = {"fcrepo.autoversioning.enabled": "false"}
    with start_fedora(6, site.folder / "fedora", further=off) as fedora:
        url = fedora.settings("a.bin")["FEDORA_URL"]
        for content in (b"old", b"new"):
            headers = {"Content-Type": "image/png"}
            requests.put(url, content, headers=headers, auth=fedora.auth).raise_for_status()
    (head,) = (site.folder / "fedora").glob(f"**/{HEAD}/head/content/*/a.bin")
    root = next(each for each in head.parents if each.name == "ocfl-root")
    assert site.filestore("import", root.parent, "--json").summary["failed"] == 0
    assert read(store, "info:fedora/a.bin", "a.bin") == b"new"
