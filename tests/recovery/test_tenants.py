"""One gateway, store and migration serve every container, as Hyku's tenants need."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from devtools.fill import Filler
from devtools.processes import through
from devtools.replay import HYRAX, SUFIA, replay
from tests.gateway.conftest import Front
from tests.migrate.metadata.graphs import users_graph

ID = "ab12cd34e"


@pytest.fixture
def front(site, emptied_fedora4):
    site.fedora = emptied_fedora4.running
    site.settings["FEDORA_URL"] = site.fedora.rest
    site.filestore("init")
    site.serve()
    return Front(site)


@pytest.mark.parametrize(
    ("recording", "calls"), [(HYRAX, 483), pytest.param(SUFIA, 1906, marks=pytest.mark.long)]
)
def test_two_tenants_use_the_same_ids_at_once(front, site, emptied_fedora4, recording, calls):
    front.start("--workers", 2)
    site.migrate("run", "--with-metadata")
    tenants = [f"{front.url}/{name}" for name in ("north", "south")]
    with ThreadPoolExecutor(2) as pool:
        scores = list(pool.map(lambda url: replay(recording, url), tenants))
    assert [(score.wrong[:3], score.right) for score in scores] == [([], calls)] * 2
    front.settle()
    assert "goes into Fedora" not in front.log
    site.migrate("verify")
    ids = set(site.store.ids())
    (suffix,) = {each.partition("@")[2] for each in ids} - {""}
    if recording == HYRAX:
        assert len(ids) == 14
        assert site.store.version(f"w0rk00001@{suffix}").members[0] == f"vo1ume001@{suffix}"
        found = site.filestore("find", "--container", suffix, "--json").records
        assert found and all(each["id"].endswith(f"@{suffix}") for each in found)
        graph = users_graph(tenants[0])
        emptied_fedora4.restore(emptied_fedora4.empty)
        site.migrate("rebuild", "--container", "north")
        assert users_graph(tenants[0]) == graph
        front.call("HEAD", "/south", expect=404)
        site.migrate("rebuild")
        site.migrate("verify")


def test_a_store_of_one_container_keeps_its_ids_when_it_takes_on_the_others(front, site):
    rest, binaries = site.fedora.rest, {}
    for name in ("zz-old", "later"):
        filler = Filler(f"{rest}/{name}")
        binaries[name] = filler.versions(name.encode(), file_set=filler.file_set(ID))
    site.migrate("run", FEDORA_URL=f"{rest}/zz-old")
    with front.running(FEDORA_URL=f"{rest}/zz-old"):
        assert "gateway serves /rest/zz-old" in site.migrate("run", expect=2).errors
    front.start()
    assert site.migrate("run", "--dry-run", "--json").summary["to do"] == 1
    site.migrate("run")
    assert set(site.store.ids()) == {ID, f"{ID}@later"}
    for name, uri in binaries.items():
        old_link = site.url + uri[uri.index("/rest") :]
        assert requests.get(through(front.port, uri)).content == name.encode()
        assert requests.get(old_link).content == name.encode()
    assert site.migrate("verify", ID, f"{ID}@later", "--json").summary["verified"] == 2
