"""The manual's shell and Python blocks run as they are typed, and its links lead somewhere."""

import re
import shutil
import uuid
from urllib.parse import urlsplit

import pytest

from devtools.fill import Filler
from devtools.old_stores import write_legacy_store, write_snapshot
from devtools.processes import PROJECT, free_port
from tests.manual import blocks, run_as_typed

PAGES = sorted((PROJECT / "docs").glob("*.md"))


def test_every_page_with_a_block_is_run_here():
    with_blocks = {page.stem for page in PAGES if list(blocks(page.name))}
    assert with_blocks == {
        *("deposit", "inventory", "operate", "connect", "migrate", "metadata", "older-stores")
    }


def test_every_link_leads_to_a_file_and_a_heading():
    readme = (PROJECT / "README.rst").read_text()
    links = [(PROJECT, each) for each in re.findall(r"docs/[\w-]+\.\w+", readme)]
    assert {f"docs/{page.name}" for page in PAGES} <= {link for _, link in links}
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
            links.append((page.parent, page.name + link if link.startswith("#") else link))
    for folder, link in links:
        name, _, anchor = link.partition("#")
        assert (folder / name).exists(), link
        headings = re.findall(r"^#+ (.*)", (folder / name).read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
            link
        )


def test_depositing_and_looking_after_a_store(site, program):
    program("ruby")
    site.write("world.png", b"pixels")
    site.write("scans/1.tif", b"a letter")
    shutil.copytree(PROJECT / "examples", site.folder / "examples")
    script = "".join([*blocks("deposit.md"), *blocks("operate.md"), *blocks("inventory.md")])
    # The reader types the id when purge asks, and waits for Dask to start.
    script = script.replace("filestore purge ht722h861h", "filestore purge ht722h861h --yes")
    script = script.replace("dask scheduler", "dask scheduler --port 8786")
    script = script.replace("filestore audit --scheduler", "up 8786\nfilestore audit --scheduler")
    printed = run_as_typed(site, script, {8786: free_port()})
    assert (site.folder / "copy.png").read_bytes() == b"pixels"
    assert "Traceback" not in printed


def migration(site, fedora):
    """A filled container, and the pages' blocks for it."""
    container = f"manual-{uuid.uuid4().hex[:8]}"
    Filler(f"{fedora.rest}/{container}").ordinary(3, size=5000)
    ports = {8080: free_port(), 8081: urlsplit(fedora.rest).port}

    def page(name):
        return [each.replace("/rest/prod", f"/rest/{container}") for each in blocks(name)]

    return ports, page, f"{fedora.rest}/{container}"


def test_connecting_an_application(site, fedora4):
    ports, page, _ = migration(site, fedora4)
    printed = run_as_typed(site, "".join(page("connect.md")), ports)
    assert "\nHTTP/1.1 200 OK\nFilestore-Gateway: " in printed


@pytest.mark.long
def test_the_runbook_a_rebuild_and_the_older_stores(site, start_fedora):
    write_legacy_store(site.folder / "srv/fedora3/data", 2)
    write_snapshot(site.folder / "srv/boar", 1, "session", {"a": b"bytes"})
    with start_fedora(4, site.folder / "fedora") as fedora:
        ports, page, url = migration(site, fedora)
        *runbook, rollback, restore = page("migrate.md")
        keep, rebuild = page("metadata.md")
        lose_it = f"curl -fX DELETE {url}\ncurl -fX DELETE {url}/fcr:tombstone\nkill %1\nwait %1\n"
        older = ["export REPOSITORY_FILESTORE=/srv/older\n", *page("older-stores.md")]
        script = "".join([*runbook, keep, lose_it, rebuild, rollback, restore, *older])
        printed = run_as_typed(site, script, ports)
    for line in ("3 migrated", "3 verified", "All is well", "3 rebuilt", "3 rolled back"):
        assert line in printed
