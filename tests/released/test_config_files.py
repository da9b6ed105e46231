"""The files of config/ as administrators copied them from each release."""

import re
import shlex
import sys
from pathlib import Path

import pytest
import requests

from devtools.nginx import run_nginx, shipped_site
from devtools.processes import FILESTORE, free_port, serving
from tests.disks import flip_bit
from tests.released.installation import RELEASES

LARGE = bytes(range(256)) * 2000


@pytest.fixture(params=RELEASES)
def copied(request):
    return Path(__file__).with_name(f"config-{request.param}")


def assert_serves(site, url):
    for body in (b"small", LARGE):
        site.store.deposit("abc", body, filename="a.bin")
        link = requests.get(f"{url}/external/abc", allow_redirects=False).headers["Location"]
        link = link.replace(site.url, url)
        reply = requests.get(link)
        assert (reply.content, reply.headers["ETag"][1:-1]) == (
            body,
            site.store.version("abc").file().sha256,
        )
        assert requests.get(link, headers={"Range": "bytes=1-3"}).content == body[1:4]
    site.store.withdraw("abc")
    assert requests.get(link).status_code == 410


def commands_of(copied, unit):
    lines = re.findall(
        r"^ExecStart=-?\S+/filestore (.*)", (copied / unit).read_text(), re.MULTILINE
    )
    assert lines
    return [shlex.split(line) for line in lines]


def test_the_copied_gunicorn_file_serves(site, copied):
    config, address = copied / "gunicorn.conf.py", f"127.0.0.1:{site.port}"
    command = [sys.executable, "-m", "gunicorn", "--config", config, "--bind", address]
    with serving(command, site.url, site.folder / "serve.log", site.settings):
        assert_serves(site, site.url)


@pytest.mark.parametrize("name", ["nginx.conf", "nginx-public.conf"])
def test_the_copied_nginx_files_serve(site, copied, program, name):
    program("nginx")
    site.filestore("init")
    site.serve()
    folder, port = site.folder / "nginx", free_port()
    with run_nginx(
        shipped_site(copied / name, folder, site.root, port, site.port), folder, port
    ) as url:
        assert_serves(site, url)


def test_the_copied_env_file_is_read_with_every_setting_in_use(site, copied):
    store_id = site.filestore("init").output.strip()
    text = (copied / "filestore.env").read_text().replace("/srv/binaries", str(site.root))
    text = re.sub(r"^#(?=[A-Z_]+=)", "", text, flags=re.MULTILINE)
    text = text.replace("_ID=", f"_ID={store_id}").replace("_SECRET=", "_SECRET=key")
    site.write("filestore.env", text.replace("/var/lib/filestore", str(site.folder)).encode())
    site.store.deposit("abc", b"first", filename="a.txt")
    site.settings.clear()
    link = site.filestore("--env-file", "filestore.env", "url", "abc", "--expires", 60).output
    assert link.startswith("http://127.0.0.1:8000/binaries/ab/c_/__/__/abc/versions/1/data/a.txt?")


def test_the_copied_server_unit_serves(site, copied):
    [words] = commands_of(copied, "filestore.service")
    command = [*FILESTORE, *(site.port if word == "8000" else word for word in words)]
    with serving(command, site.url, site.folder / "serve.log", site.settings):
        assert_serves(site, site.url)


def test_the_copied_audit_unit_replicates_and_fails_on_damage(site, copied):
    site.settings["REPOSITORY_FILESTORE_REPLICAS"] = str(site.folder / "replica")
    replicate, audit = commands_of(copied, "filestore-audit.service")
    site.store.deposit("abc", b"first", filename="a.txt")
    assert "sent 1 version" in site.filestore(*replicate).output
    assert "1 ok" in site.filestore(*audit).output
    site.store.deposit("xyz", b"second", filename="a.txt")
    flip_bit(site.directory("xyz") / "data/a.txt")
    assert "checksum-mismatch" in site.filestore(*audit, expect=1).output
