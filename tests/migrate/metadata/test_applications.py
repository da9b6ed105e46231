"""What Hyrax and Sufia put into Fedora goes into bags, and comes out into another Fedora."""

import json
import shutil
import uuid
from types import SimpleNamespace

import bagit
import pytest
import requests

from devtools.processes import free_port, gateway, through
from devtools.replay import HYRAX, SUFIA, replay
from tests.gateway.graphs import dates_of_snapshots, values
from tests.migrate.metadata.graphs import users_graph
from tests.sites import Site

PAGES = ("pg00003aa", "pg00001aa", "pg00002aa")
TITLE = "http://purl.org/dc/terms/title"


@pytest.fixture(scope="module")
def old(start_fedora, fedora4, tmp_path_factory):
    """A Fedora of their own, migrated with metadata and replicated, and then thrown away.

    The usual Fedora 4 is asked for so that these tests share its process: they rebuild into it.
    """
    folder, kept = tmp_path_factory.mktemp("old"), SimpleNamespace()
    with start_fedora(4, folder / "fedora", in_memory=True) as fedora:
        for name, recording, parts in (("hyrax", HYRAX, ()), ("sufia", SUFIA, ("deposit",))):
            with Site(folder / name) as site:
                container = f"{name}-{uuid.uuid4().hex[:8]}"
                site.settings |= fedora.settings(container)
                url, seen = site.settings["FEDORA_URL"], SimpleNamespace(container=container)
                assert replay(recording, url, *parts).wrong == []
                seen.graph, seen.site, seen.url = users_graph(url), site, url
                seen.dates = {
                    path: dates_of_snapshots(url + path)
                    for path in seen.graph
                    if "/files/" in path and requests.head(f"{url}{path}/fcr:versions").ok
                }
                site.filestore("init")
                site.serve()
                if name == "hyrax":
                    migrate_in_steps(site, seen, folder / "backup")
                else:
                    site.migrate("run", "--with-metadata")
                site.filestore("replicate", site.folder / "replica")
            setattr(kept, name, seen)
    return kept


def migrate_in_steps(site, seen, backup):
    def run(*words):
        return site.migrate(*words, "--json").summary

    seen.without = run("run", "--backup", backup), run("verify")
    seen.said = site.migrate("verify").output
    seen.foreseen = run("run", "--with-metadata", "--dry-run")
    seen.first, seen.second = run("run", "--with-metadata"), run("run", "--with-metadata")
    seen.with_it = run("run"), run("verify")
    seen.backup, seen.heads = backup, {each: site.store.version(each) for each in site.store.ids()}
    for title in ("Another title", "Maps & surveys"):
        sparql = f'DELETE WHERE {{ <> <{TITLE}> ?t }} ; INSERT DATA {{ <> <{TITLE}> "{title}" }}'
        headers = {"Content-Type": "application/sparql-update"}
        requests.patch(f"{seen.url}/co/11/ec/71/co11ec710", sparql, headers=headers)
        seen.retitled = run("run", "--with-metadata")


def test_a_work_has_its_title_its_pages_in_order_and_its_rights(old):
    store = old.hyrax.site.store
    volume = store.version("vo1ume001")
    assert volume.metadata["title"] == ["The surveyor's notebook, vol. 1"]
    assert (volume.members, volume.files) == (PAGES, ())
    assert volume.metadata["member_of"] == ["co11ec710"]
    assert store.version("w0rk00001").members == ("vo1ume001", "pg00004aa")
    embargoed = store.version("pg00004aa").metadata
    assert (embargoed["access"], embargoed["embargo_until"][:10]) == ("restricted", "2099-01-01")
    assert store.version("pg00001aa").metadata["access"] == "public"
    assert set(store.ids()) == {*PAGES, "pg00004aa", "vo1ume001", "w0rk00001", "co11ec710"}
    directory = old.hyrax.site.directory("pg00004aa")
    assert "embargoReleaseDate" in (directory / "source/resources.nt").read_text()
    assert bagit.Bag(str(directory)).is_valid()


def test_only_a_change_adds_a_version_and_no_binary_is_downloaded_again(old):
    seen = old.hyrax
    assert (seen.first["versions"], seen.first["bytes"], seen.foreseen["versions"]) == (7, 0, 7)
    assert (seen.second["versions"], seen.retitled["versions"]) == (0, 1)
    titles = [each.metadata["title"] for each in seen.site.store.versions("co11ec710")]
    assert titles == [["Maps & surveys"], ["Another title"], ["Maps & surveys"]]


def test_run_and_verify_count_the_resources_that_only_fedora_has(old):
    containers = [path for path in old.hyrax.graph if path and "/files" not in path]
    assert [each["only_in_fedora"] for each in old.hyrax.without] == [len(containers)] * 2
    assert f"{len(containers)} resources have no copy outside Fedora" in old.hyrax.said
    assert [each["only_in_fedora"] for each in old.hyrax.with_it] == [0, 0]


def test_a_backup_gives_the_same_objects(old, site):
    def facts(version):
        files = [(each.name, each.sha256, each.role) for each in version.files]
        return version.number, json.dumps(version.metadata, sort_keys=True), version.members, files

    seen = old.hyrax
    site.migrate("from-backup", seen.backup, "--with-metadata", FEDORA_URL=seen.url)
    from_backup = {each: facts(site.store.version(each)) for each in site.store.ids()}
    assert from_backup == {name: facts(version) for name, version in seen.heads.items()}
    # Its RDF is the same too: it has nothing to add to the store that the live run made.
    shutil.copytree(seen.site.folder / "replica", site.folder / "copy")
    settings = {"FEDORA_URL": seen.url, "REPOSITORY_FILESTORE": site.folder / "copy"}
    again = site.migrate("from-backup", seen.backup, "--with-metadata", "--json", **settings)
    assert again.summary["versions"] == 0


def test_a_work_leaves_as_one_directory_and_comes_back(old, site):
    tree, source = site.folder / "tree", old.hyrax.site
    site.filestore(
        "export", "w0rk00001", tree, "--format", "tree", REPOSITORY_FILESTORE=source.root
    )
    assert (tree / "members/vo1ume001/members/pg00003aa/data/page3.png").is_file()
    assert "2099-01-01" in (tree / "members/pg00004aa/source/resources.nt").read_text()
    site.filestore("import", "w0rk00001", tree)
    assert site.store.version("vo1ume001") == source.store.version("vo1ume001")


def rebuilt(site, seen, fedora, container=None):
    shutil.copytree(seen.site.folder / "replica", site.root)
    site.settings |= fedora.settings(container or seen.container)
    site.serve()
    ended = site.migrate("rebuild")
    assert "dates of snapshots" in ended.errors
    return site.settings["FEDORA_URL"]


def test_hyrax_is_rebuilt_from_a_replica(old, site, fedora4):
    url = rebuilt(site, old.hyrax, fedora4)
    assert users_graph(url) == old.hyrax.graph
    assert site.migrate("rebuild", "--json").summary["unchanged"] == 7
    assert site.migrate("run", "--with-metadata", "--json").summary["versions"] == 0
    site.migrate("verify")


@pytest.mark.parametrize("container", [None, "under-a-new-name"])
def test_sufia_reads_a_rebuilt_fedora_as_it_read_the_old(old, site, fedora4, container):
    url, port = rebuilt(site, old.sufia, fedora4, container), free_port()
    assert users_graph(url) == old.sufia.graph
    with gateway(site.folder, site.settings, port, "--workers", 1):
        front = through(port, url)
        score = replay(SUFIA, front, "read")
        assert (score.wrong[:3], score.right) == ([], 422)
        assert {
            path: dates_of_snapshots(front + path) for path in old.sufia.dates
        } == old.sufia.dates
        if container:
            assert requests.delete(f"{front}/xx/de/le/00/xxdele001").status_code == 409
        else:
            assert replay(SUFIA, front, "change").wrong == []


@pytest.mark.long
def test_both_are_rebuilt_into_fedora_6(old, tmp_path, start_fedora):
    with start_fedora(6, tmp_path / "fedora") as fedora:
        for seen in (old.hyrax, old.sufia):
            with Site(tmp_path / seen.container) as site:
                url = rebuilt(site, seen, fedora)
                assert users_graph(url, fedora.auth) == seen.graph
                for path in (each for each in seen.graph if "/files/" in each):
                    described = requests.get(f"{url}{path}/fcr:metadata", auth=fedora.auth)
                    held = requests.get(url + path, auth=fedora.auth)
                    assert values(described, "hasSize") == [str(len(held.content))]
                    assert values(described, "hasMimeType") == [held.headers["Content-Type"]]
                    mementos = requests.get(f"{url}{path}/fcr:versions", auth=fedora.auth)
                    assert len(values(mementos, "contains")) >= len(seen.dates.get(path, "1"))
