"""The manual's commands run as they are typed and print what it shows, and it builds as a site."""

import json
import re
import shutil
import subprocess
import sys
import uuid
from urllib.parse import urlsplit

import pytest

from devtools.fill import Filler
from devtools.old_stores import write_legacy_store, write_snapshot
from devtools.processes import PROJECT, free_port
from tests.manual import DOCS, blocks, not_printed, run_as_typed, scripts

PAGES = sorted(str(page.relative_to(DOCS)) for page in DOCS.rglob("*.md"))
WITHOUT_FEDORA = (
    *("guides/deposit.md", "depositing.md", "guides/archivist.md"),
    *("guides/look-after.md", "fixity.md"),
)
LIFE_OF_A_SITE = ("guides/migrate.md", "guides/recover.md", "guides/leave-fedora.md")
BY_HAND = ("migration.md", "metadata.md", "older-stores.md")
# What systemd does for a reader.
START = "filestore serve &\nfilestore gateway --port 8080 &\n"
STOP = "kill $(jobs -p)\nwait\n"


def test_every_page_with_a_block_is_run_here():
    with_blocks = {page for page in PAGES if list(blocks(page))}
    assert with_blocks == {
        "tutorial.md",
        "guides/connect.md",
        *WITHOUT_FEDORA,
        *LIFE_OF_A_SITE,
        *BY_HAND,
    }
    # The tutorial's first block installs the package, as tests/test_installation.py does.
    assert [page for page in PAGES if "```sh" in (DOCS / page).read_text()] == ["tutorial.md"]


def build_site(project, destination):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", destination]
    return subprocess.run(command, cwd=project, capture_output=True, text=True, check=False)


def test_the_manual_builds_as_a_site_with_search_and_no_broken_link(tmp_path):
    built = build_site(PROJECT, tmp_path)
    assert built.returncode == 0, built.stderr
    index = json.loads((tmp_path / "search/search_index.json").read_text())
    assert "guides/recover/#fedora-is-lost" in {entry["location"] for entry in index["docs"]}


@pytest.mark.integration
@pytest.mark.parametrize("link", ["absent.md", "tutorial.md#absent", "#absent"])
def test_a_broken_link_or_anchor_fails_the_build(tmp_path, link):
    shutil.copy(PROJECT / "mkdocs.yml", tmp_path)
    shutil.copytree(DOCS, tmp_path / "docs")
    with (tmp_path / "docs/index.md").open("a") as page:
        page.write(f"\n[A link]({link})\n")
    built = build_site(tmp_path, tmp_path / "site")
    assert (built.returncode, link in built.stderr) == (1, True)


def test_the_readme_lists_every_page_and_other_files_name_only_pages_that_exist():
    def links_in(path):
        return re.findall(r"docs/([\w/-]+\.\w+)(?:#([\w-]+))?", path.read_text())

    assert set(PAGES) <= {page for page, _ in links_in(PROJECT / "README.rst")}
    patterns = ("*.rst", "*.md", "*.yaml", "config/*", "clients/*/*.md", "filestore/**/*.py")
    for path in (path for pattern in patterns for path in PROJECT.glob(pattern)):
        for page, anchor in links_in(path):
            assert (DOCS / page).exists(), (path, page)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (DOCS / page).read_text().lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, (path, page, anchor)


@pytest.mark.integration
def test_the_tutorial(site):
    host = {"REPOSITORY_FILESTORE_HOST": f"{site.url}/binaries"}  # since port 8000 may be taken
    script = "".join(scripts("tutorial.md"))
    script += "curl --fail --silent http://127.0.0.1:8000/objects/letter-1\nkill %1\n"
    printed = run_as_typed(site, f"unset REPOSITORY_FILESTORE_TRIAL\n{script}", **host)
    assert not_printed(printed, "tutorial.md") == []


@pytest.mark.skipif(sys.version_info < (3, 11), reason="Siegfried needs Python 3.11")
def test_depositing_an_archivists_questions_and_looking_after_a_store(site, program):
    program("ruby")
    site.write("world.png", b"pixels")
    site.write("scans/1.tif", b"a letter")
    shutil.copytree(PROJECT / "examples", site.folder / "examples")
    replicate, audit, repair, remove = scripts("guides/look-after.md")
    world = "binaries/ht/72/2h/86/ht722h861h/data/world.png"
    damage = f"chmod u+w {world}\nprintf PIXELS > {world}\nfilestore audit || test $? = 1\n"
    script = "".join(
        [
            *(script for page in WITHOUT_FEDORA[:3] for script in scripts(page)),
            *(replicate, audit, damage, repair, *scripts("fixity.md"), remove),
        ]
    )
    # The reader types the id when purge asks, and waits for Dask to start.
    script = script.replace("filestore purge ht722h861h", "filestore purge ht722h861h --yes")
    script = script.replace("dask scheduler", "dask scheduler --port 8786")
    script = script.replace("filestore audit --scheduler", "up 8786\nfilestore audit --scheduler")
    printed = run_as_typed(site, script, {8786: free_port()})
    assert (site.folder / "copy.png").read_bytes() == b"pixels"
    assert "Traceback" not in printed
    assert not_printed(printed, *WITHOUT_FEDORA) == []


def migration(site, fedora):
    """A filled container, and the pages' blocks for it."""
    container = f"manual-{uuid.uuid4().hex[:8]}"
    Filler(f"{fedora.rest}/{container}").ordinary(3, size=5000)
    ports = {8080: free_port(), 8081: urlsplit(fedora.rest).port}

    def page(name):
        return [each.replace("/rest/prod", f"/rest/{container}") for each in scripts(name)]

    return ports, page, f"{fedora.rest}/{container}"


def lose(url):
    return f"curl -fX DELETE {url}\ncurl -fX DELETE {url}/fcr:tombstone\n"


def test_connecting_an_application(site, fedora4):
    ports, page, _ = migration(site, fedora4)
    printed = run_as_typed(site, "".join(page("guides/connect.md")), ports)
    assert "\nHTTP/1.1 200 OK\nFilestore-Gateway: " in printed
    assert not_printed(printed, "guides/connect.md") == []


def test_migrating_recovering_and_leaving_fedora(site, fedora4):
    ports, page, url = migration(site, fedora4)
    setup, migrate, doctor = page("guides/migrate.md")
    recover_fedora, rebuild, recover_store = page("guides/recover.md")
    # Commands find the settings by themselves only in the real /etc.
    read_settings = "set -a\n. /etc/filestore/filestore.env\nset +a\n"
    # Fedora lacks an object, as after a restore from before it was made.
    older_fedora = "id=$(filestore ls | sed -n 1p | cut -f1)\n" + lose(
        url + "/${id:0:2}/${id:2:2}/${id:4:2}/${id:6:2}/$id"
    )
    lose_store = f"{STOP}mv /srv/binaries /srv/lost\nmkdir /srv/binaries\n"
    script = "".join(
        [
            *(setup, read_settings, START, migrate, doctor),
            *(older_fedora, recover_fedora, lose(url), rebuild, lose_store, recover_store, START),
            *(*page("guides/leave-fedora.md"), lose_store, recover_store),
        ]
    )
    assert not_printed(run_as_typed(site, script, ports), *LIFE_OF_A_SITE) == []


@pytest.mark.long
def test_the_steps_one_by_one_a_rebuild_and_the_older_stores(site, start_fedora):
    write_legacy_store(site.folder / "srv/fedora3/data", 2)
    write_snapshot(site.folder / "srv/boar", 1, "session", {"a": b"bytes"})
    with start_fedora(4, site.folder / "fedora") as fedora:
        ports, page, url = migration(site, fedora)
        *steps, rollback, restore = page("migration.md")
        (rebuild,) = page("metadata.md")
        lose_it = f"{lose(url)}kill %1\nwait %1\n"
        older = ["export REPOSITORY_FILESTORE=/srv/older\n", *page("older-stores.md")]
        script = "".join([*steps, lose_it, rebuild, rollback, restore, *older])
        printed = run_as_typed(site, script, ports)
    for line in ("3 migrated", "3 verified", "All is well", "3 rebuilt", "3 rolled back"):
        assert line in printed
    assert not_printed(printed, *BY_HAND) == []
