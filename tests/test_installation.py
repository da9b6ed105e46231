"""What a newcomer gets from the committed files. These install packages, so they are long."""

import re
import shutil
import subprocess
import sys

import pytest
import requests

from devtools.processes import PROJECT, serving
from devtools.replay import SUFIA, replay
from tests.manual import run_as_typed
from tests.setup.conftest import NewSite
from tests.test_manual import migration

pytestmark = pytest.mark.long


@pytest.fixture
def clone(site):
    subprocess.run(["git", "clone", "--quiet", PROJECT, site.folder / "clone"], check=True)
    return site.folder / "clone"


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_an_installed_copy_stores_serves_and_migrates(site, clone, form, fedora4):
    site.run((sys.executable, "-m", "venv", "venv"))
    programs, source = site.folder / "venv/bin", f"git+{clone.as_uri()}"
    if form == "wheel":
        site.run([programs / "pip", "wheel", "--no-deps", clone], PYTHONPATH=None)
        source = next(site.folder.glob("*.whl"))
    site.run([programs / "pip", "install", source], PYTHONPATH=None)
    ended = site.run(
        [programs / "filestore", "put", "ht722h861h", site.write("world.png", b"x")],
        PYTHONPATH=None,
    )
    assert (site.root / "ht/72/2h/86/ht722h861h/data/world.png").read_bytes() == b"x"
    site.run([programs / "filestore-migrate", "status"], PYTHONPATH=None)
    command = [programs / "filestore", "serve"]
    with serving(command, site.url, site.folder / "serve.log", site.settings):
        assert requests.get(ended.output.strip()).content == b"x"
        assert all(requests.get(f"{site.url}/{path}").ok for path in ("", "openapi.json"))
    ports, page, _ = migration(site, fedora4)
    script = "".join(
        [*page("guides/connect.md"), "filestore-migrate run\nfilestore-migrate verify\n"]
    )
    printed = run_as_typed(site, script, ports, programs)
    assert "Filestore-Gateway: " in printed
    assert "3 verified" in printed


def test_make_run_prints_urls_that_answer(site, clone):
    process, urls = site.start(["make", "run"], cwd=clone, PYTHONPATH=None), []
    try:
        for line in process.stdout:
            urls += re.findall(r"http://127\S+", line.decode())
            if b"Ctrl-C" in line:
                break
        assert [requests.get(url).status_code for url in urls] == [200] * 4
    finally:
        process.terminate()
        process.wait()


@pytest.mark.parametrize("fedora", ["fedora4", "fedora6"], indirect=True)
def test_three_commands_from_a_wheel_leave_every_recorded_read_as_it_was(site, clone, fedora):
    site.run((sys.executable, "-m", "venv", "venv"))
    programs, outside = site.folder / "venv/bin", {"PYTHONPATH": None}
    site.run([programs / "pip", "wheel", "--no-deps", clone], **outside)
    site.run([programs / "pip", "install", next(site.folder.glob("*.whl"))], **outside)
    shutil.rmtree(clone)
    with NewSite(site.folder / "site") as new:
        new.attach(fedora)
        plain = f"{new.settings['FEDORA_URL']}-plain"
        for container in (plain, new.settings["FEDORA_URL"]):
            replay(SUFIA, container, "deposit")
        before = replay(SUFIA, plain, "read")
        gateway = f"127.0.0.1:{new.gateway_port}"
        new.run([programs / "filestore"], "setup", new.etc, "--gateway", gateway, **outside)
        for name in ("serve", "gateway"):
            new.start_server(name, program=[programs / "filestore"])
        assert (
            f"ExecStart={programs}/filestore serve" in (new.etc / "filestore.service").read_text()
        )
        print(new.run([programs / "filestore-migrate"], "all", **outside).text)
        print(new.run([programs / "filestore"], "doctor", **outside).text)
        after = replay(SUFIA, new.front, "read")
    print(f"{after.right} of {after.calls} reads match; from Fedora alone, {before.right}.")
    if not fedora.auth:
        assert before.wrong == after.wrong == []
    # The recording is of Fedora 4.7. Fedora 6 words nearly every answer otherwise, with or without
    # us, so there the statuses and the bytes are compared with its own.
    print(f"{len(statuses_and_bytes(before))} differ in status or bytes from Fedora alone.")
    assert statuses_and_bytes(after) == statuses_and_bytes(before)
    assert len(statuses_and_bytes(before)) < before.calls / 2


def statuses_and_bytes(score):
    """The calls whose status or body differs from the recording, and how."""
    found = (
        (line.split(": ")[0], re.findall(r"\b(?:status|sha1) is [^;]*", line))
        for line in score.wrong
    )
    return [(call, differences) for call, differences in found if differences]
