import gzip
import json
import shutil
from dataclasses import replace

import pytest
import requests

from devtools.processes import free_port
from filestore import Store
from tests.migrate.sources.test_foxml import rescue_twice
from tests.migrate.test_procedures import downloads
from tests.proxy import behind_proxy
from tests.sites import Site
from tests.witness import assert_external, assert_stored


def essence(store):
    """All but where and when each state was read."""
    return {
        object_id: [
            [
                (replace(file, origin=None, modified=""), file.origin["label"])
                for file in version.files
            ]
            for version in store.versions(object_id)
        ]
        for object_id in store.ids()
    }


@pytest.fixture(scope="module")
def stopped(request, start_fedora, tmp_path_factory):
    """A Fedora of its own that was filled, copied live, backed up and stopped."""
    with Site(tmp_path_factory.mktemp("stopped")) as site:
        site.fedora_port = free_port()
        with start_fedora(4, site.folder / "fedora", site.fedora_port) as fedora:
            site.attach(fedora, "prod")
            filler = site.filler
            filler.awkward()
            filler.ordinary(2, 5000)
            filler.write(f"{filler.base}/caf%C3%A9%201.pdf", b"loose", "x.pdf", use=None)
            filler.send("PUT", f"{filler.base}/wide")
            for number in range(request.param):
                filler.write(f"{filler.base}/wide/{number}", b"%d" % number, "a", use=None)
            site.migrate("run", "--copy-only", "--backup", "backup", REPOSITORY_FILESTORE="live")
        yield site


pytestmark = pytest.mark.xdist_group("backup")
with_30_children = pytest.mark.parametrize("stopped", [30], indirect=True)


@pytest.mark.parametrize("stopped", [30, pytest.param(5000, marks=pytest.mark.long)], indirect=True)
def test_a_backup_gives_every_state_and_a_later_run_only_relinks(stopped, start_fedora):
    site = stopped
    rescue_twice(site, "from-backup", site.folder / "backup")
    assert_stored(site.store, site.filler.states)
    assert essence(site.store) == essence(Store(site.folder / "live"))
    with start_fedora(4, site.folder / "fedora", site.fedora_port):
        proxy = behind_proxy(site)
        site.serve()
        assert site.migrate("run", "--json", "--workers", 1).summary["bytes"] == 0
        assert not downloads(proxy)
        assert_external(site.filler.states)
    site.settings["FEDORA_URL"] = site.filler.base


@pytest.mark.long
@with_30_children
def test_a_backup_restored_into_a_fresh_fedora_migrates_the_same(stopped, site, start_fedora):
    with start_fedora(4, site.folder / "fedora", stopped.fedora_port) as fedora:
        requests.post(
            f"{fedora.rest}/fcr:restore", str(stopped.folder / "backup")
        ).raise_for_status()
        site.settings |= fedora.settings("prod")
        site.serve()
        site.migrate("run", "--workers", 1)
        assert_external(stopped.filler.states)
    assert essence(site.store) == essence(Store(stopped.folder / "live"))


@with_30_children
def test_damage_in_a_backup_costs_only_its_own_objects(stopped, site):
    backup = shutil.copytree(stopped.folder / "backup", site.folder / "backup")
    states = [state for state in stopped.filler.states if state.filename.startswith("paper-")]
    missing, unparsable = states[0], states[-1]
    next(backup.rglob(f"{missing.sha1}*")).unlink()
    for documents in backup.glob("documents_*"):
        lines = gzip.decompress(documents.read_bytes()).splitlines(keepends=True)
        harmed = (
            line[:200] + b"\n" if unparsable.sha1.encode() in line else line for line in lines
        )
        documents.write_bytes(gzip.compress(b"".join(harmed)))
    site.migrate("from-backup", backup, expect=1)
    assert site.failures == {missing.id: "missing-content", unparsable.id: "damaged-record"}
    assert len(list(site.store.ids())) == len(list(Store(stopped.folder / "live").ids())) - 2
    shutil.copytree(stopped.folder / "backup", backup, dirs_exist_ok=True)
    site.migrate("retry")
    assert_stored(site.store, stopped.filler.states)


@with_30_children
def test_a_child_list_that_goes_on_in_further_documents_is_followed(stopped, site):
    backup = shutil.copytree(stopped.folder / "backup", site.folder / "backup")
    for path in backup.glob("documents_*"):
        documents = list(map(json.loads, gzip.decompress(path.read_bytes()).splitlines()))
        for document in documents:
            content, key = document["content"], document["metadata"]["id"] + "-more"
            if len(children := content.get("children", ())) > 20:
                half = len(children) // 2
                content |= {"children": children[:half], "childrenInfo": {"nextBlock": key}}
                documents.append(
                    {"metadata": {"id": key}, "content": {"children": children[half:]}}
                )
        path.write_bytes(gzip.compress("\n".join(map(json.dumps, documents)).encode()))
    site.migrate("from-backup", backup)
    assert essence(site.store) == essence(Store(stopped.folder / "live"))
