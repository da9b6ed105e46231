import hashlib
import json
from dataclasses import replace

import pytest

from filestore import DamageError, Store
from filestore.exchange.ocfl import export_ocfl, import_ocfl, validate_ocfl
from filestore.store.root import Root
from tests.disks import read, validate_store


def inventory_of(path):
    return json.loads((path / "inventory.json").read_text(encoding="utf-8"))


def test_each_public_fixture_imports_whole_or_is_refused(site, store, public_data):
    fixtures, root = sorted(public_data("ocfl").glob("*-objects/*")), Root(str(site.root))
    assert {path.parent.name for path in fixtures} == {
        "good-objects",
        "warn-objects",
        "bad-objects",
    }
    for path in fixtures:
        if path.parent.name == "bad-objects":
            with pytest.raises(DamageError):
                import_ocfl(root, path.name, str(path))
            assert not site.directory(path.name).exists()
            continue
        _, warnings = import_ocfl(root, path.name, str(path))
        assert warnings or path.parent.name == "good-objects"
        inventory = inventory_of(path)
        blocks = [
            block
            for _, block in sorted(inventory["versions"].items(), key=lambda item: int(item[0][1:]))
        ]
        for version, block in zip(store.versions(path.name), blocks, strict=True):
            user = block.get("user", {}).get("name")
            assert (version.created, version.author, version.message) == (
                block["created"],
                user,
                block.get("message"),
            )
            contents = {
                name: read(store, path.name, name, version=version.number) for name in version.tree
            }
            assert {
                name: hashlib.new(inventory["digestAlgorithm"], data).hexdigest()
                for name, data in contents.items()
            } == {
                name: digest.lower() for digest, names in block["state"].items() for name in names
            }
        export_ocfl(root, path.name, str(site.folder / path.name))
        validate_ocfl(str(site.folder / path.name))
    validate_store(site.root)


@pytest.mark.integration
def test_our_export_is_valid_ocfl_and_comes_back_unchanged(site, store):
    store.deposit("ark:/1/a", b"A", filename="50% a/b?.png", author="Ada", message="First")
    store.deposit("ark:/1/a", b"", filename="small.jpg", role="thumbnail")
    with store.change("ark:/1/a") as change:
        change.add("notes/\u00e9.txt", b"A")
        change.set_metadata({"title": "書"})
        change.set_members(["other"])
    store.withdraw("ark:/1/a")
    store.revert("ark:/1/a")
    site.filestore("export", "ark:/1/a", "out", "--format", "ocfl")
    assert not [
        line for line in validate_ocfl(str(site.folder / "out")) if not line.startswith("[W")
    ]
    assert len(inventory_of(site.folder / "out")["manifest"]) == 2
    for _ in range(2):
        site.filestore("import", "ark:/1/a", "out", REPOSITORY_FILESTORE="other")
    assert Store(site.folder / "other").versions("ark:/1/a") == store.versions("ark:/1/a")
    site.filestore("import", "renamed", "out")
    assert replace(store.version("renamed", 1), id="ark:/1/a") == store.version("ark:/1/a", 1)
    store.deposit("taken", b"")
    assert "another history" in site.filestore("import", "taken", "out", expect=1).errors
