"""A store that has been told that its Fedora is retired."""

import shutil

import pytest

from devtools.processes import free_port
from filestore import FedoraError, GoneError
from filestore.inventory.retirement import is_fedora_retired
from filestore.store.root import Root


def test_deposits_stop_asking_for_a_retired_fedora_until_that_is_undone(site):
    site.filestore("retire", "fedora", expect=2)  # there is no store yet
    site.filestore("init")
    site.settings["FEDORA_URL"] = f"http://127.0.0.1:{free_port()}/rest/prod"
    changed = [site.filestore("retire", "fedora", "--json").records[0]["changed"] for _ in range(2)]
    assert changed == [True, False]
    assert site.adapter().deposit("item", b"bytes").version == 1
    site.filestore("retire", "fedora", "--undo")
    with pytest.raises(FedoraError):
        site.adapter().deposit("item", b"more")


def test_a_restore_brings_back_the_retirement_and_what_was_deleted(site):
    site.adapter().deposit("item", b"bytes")
    site.adapter().delete_file("item", "original")
    site.filestore("retire", "fedora")
    site.filestore("replicate", site.folder / "replica")
    shutil.rmtree(site.root)
    site.filestore("restore", site.folder / "replica")
    assert is_fedora_retired(Root(str(site.root)))
    with pytest.raises(GoneError):
        site.store.open("item", version=1)
    site.filestore("retire", "fedora", "--undo")
    assert not is_fedora_retired(Root(str(site.root)))


def test_a_lost_store_is_recovered_without_the_fedora_that_was_retired(site):
    site.adapter().deposit("item", b"bytes")
    site.filestore("retire", "fedora")
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(site.folder / "replica")
    site.filestore("replicate")
    shutil.rmtree(site.root)
    site.root.mkdir()
    site.settings["FEDORA_URL"] = f"http://127.0.0.1:{free_port()}/rest/prod"
    site.migrate("recover")
    assert site.store.version("item").file().size == 5
