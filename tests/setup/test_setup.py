"""`filestore setup`: what it writes, what it refuses, and what a second run leaves alone."""

import os
import pty
import shutil
import subprocess

import pytest
import requests

from devtools.nginx import run_nginx
from devtools.processes import FILESTORE, environment, file_server, free_port
from tests.setup.conftest import contents

STORE, SECRET = "REPOSITORY_FILESTORE", "REPOSITORY_FILESTORE_SECRET"
HOST, REPLICAS = "REPOSITORY_FILESTORE_HOST", "REPOSITORY_FILESTORE_REPLICAS"


@pytest.mark.integration
def test_staff_and_prometheus_get_in_and_a_stranger_does_not(new_site):
    site = new_site
    printed = site.set_up().text
    assert site.env_file.stat().st_mode & 0o777 == 0o640
    assert site.written[f"{STORE}_ID"] == site.filestore("init").output.strip()
    staff, token = site.written[f"{STORE}_READ_CREDENTIALS"].split(",")
    assert (site.etc / "metrics-token").read_text() == f"{token}\n"
    assert not any(each in printed for each in (site.written[SECRET], staff, token))
    assert {path.name for path in site.folder.iterdir()} == {"etc", "store"}
    assert not site.replica.exists()
    site.start_server("serve")
    assert requests.get(site.url, auth=tuple(staff.split(":"))).ok
    assert requests.get(f"{site.url}/metrics", headers={"Authorization": f"Bearer {token}"}).ok
    assert requests.get(site.url).status_code == 401
    assert site.doctor() == ""


@pytest.mark.integration
def test_a_second_run_changes_nothing_and_keeps_edits(new_site):
    site = new_site
    site.set_up("--user", "archive")
    before = contents(site.etc, site.root)
    again = site.filestore("setup", site.etc, **dict.fromkeys(site.settings))
    assert "Nothing was changed" in again.output
    assert contents(site.etc, site.root) == before

    edited = site.etc / "filestore.service"
    edited.write_text(f"{edited.read_text()}# mine\n")
    (site.etc / "nginx.conf").unlink()
    before = contents(site.etc)
    again = site.set_up("--user", "library", **{SECRET: "another"})
    assert f"{edited} was edited" in again.output
    assert f"{SECRET} that you gave is not used" in again.errors
    assert all(contents(site.etc)[path] == before[path] for path in (edited, site.env_file))
    assert "User=library" in (site.etc / "filestore-audit.service").read_text()
    assert (site.etc / "nginx.conf").exists()


def test_without_a_terminal_it_names_what_is_missing(new_site):
    ended = new_site.filestore("setup", new_site.etc, expect=2, **{HOST: None})
    assert "FEDORA_URL (or --fedora), REPOSITORY_FILESTORE_HOST (or --host)" in ended.errors
    assert not list(new_site.folder.iterdir())


def test_at_a_terminal_it_asks_again_after_an_answer_that_fails(new_site):
    site = new_site
    site.write("full/a.txt", b"not ours")
    answers = [site.folder / "full", site.root, "files", site.settings[HOST], site.replica]
    ours, theirs = pty.openpty()
    os.write(ours, "".join(f"{each}\n" for each in answers).encode())
    command = [*FILESTORE, "setup", site.etc, "--no-fedora"]
    ended = subprocess.run(
        command, stdin=theirs, env=environment({}), capture_output=True, text=True, timeout=60
    )
    os.close(ours), os.close(theirs)
    assert ended.returncode == 0, ended.stderr
    assert "neither a store nor an empty" in ended.stderr
    assert "not a plain http" in ended.stderr
    assert site.settings.items() <= site.written.items()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        (STORE, "{}/unmounted/store", "unmounted does not exist"),
        (STORE, "{}/100%", "which systemd or nginx would misread"),
        (STORE, "{}", "lies in the store"),
        (f"{STORE}_ID", "another", "Is the volume mounted?"),
        (REPLICAS, "{}/store/copy", "overlaps the store"),
        (REPLICAS, "{}/unmounted/replica", "unmounted does not exist"),
        (REPLICAS, "ftp://archive/copy", "cannot be a replica"),
        ("FEDORA_URL", "{url}/rest/prod", "Is the server up"),
        (SECRET, "two\nlines", "holds a line break"),
    ],
)
@pytest.mark.integration
def test_an_answer_that_cannot_work_is_refused_and_nothing_is_written(new_site, name, value, cause):
    new_site.settings[name] = value.format(new_site.folder, url=new_site.url)
    assert cause in new_site.set_up(expect=2).errors
    assert not list(new_site.folder.iterdir())


def test_fedora_must_have_left_the_gateways_port(new_site, fedora4):
    new_site.attach(fedora4)
    ended = new_site.set_up("--gateway", fedora4.rest.split("/")[2], expect=2)
    assert "move Fedora to a private port" in ended.errors


def test_systemd_and_nginx_take_the_files_for_a_path_with_a_space(new_site, program):
    site, port = new_site, free_port()
    site.root = site.folder / "my bücher"
    site.settings |= {STORE: str(site.root), HOST: f"http://127.0.0.1:{port}/files"}
    assert "Have nginx answer" in site.set_up("--listen", f"127.0.0.1:{site.port}").output
    units = [
        path for path in site.etc.iterdir() if path.suffix in (".service", ".socket", ".timer")
    ]
    verified = subprocess.run([program("systemd-analyze"), "verify", *units], capture_output=True)
    assert (verified.returncode, verified.stderr) == (0, b"")

    program("nginx")
    site.store.deposit("abc", b"large" * 100_000, filename="a.bin")
    site.filestore("replicate")
    site.filestore("audit", "--all-copies")
    site.start_server("serve")
    for name in ("nginx.conf", "nginx-public.conf"):
        text = (site.etc / name).read_text().replace(f"listen {port}", f"listen 127.0.0.1:{port}")
        folder = site.folder / name
        text = text.replace("/var/log/nginx", str(folder)).replace("/var/lib/nginx", str(folder))
        with run_nginx(text, folder, port):
            link = site.filestore("url", "abc", "--expires", 60, "--env-file", site.env_file).output
            assert requests.get(link.strip()).content == b"large" * 100_000
            assert site.doctor() == ""


@pytest.mark.integration
def test_a_store_that_has_had_a_secret_is_not_served_without_one(new_site):
    site, lost = new_site, {SECRET: None, f"{STORE}_READ_CREDENTIALS": None}
    site.store.deposit("abc", b"embargoed", filename="a.txt")
    link = site.filestore("url", "abc").output.strip()
    with file_server(site.folder, site.settings, site.port, "--workers", 1):
        assert requests.get(link).ok
        site.set_up()
        assert requests.get(link).status_code == 503
    assert "has had a secret" in site.filestore("serve", expect=2).errors
    site.filestore("replicate")
    shutil.rmtree(site.root)
    site.filestore("restore", site.replica)
    assert "has had a secret" in site.filestore("serve", expect=2).errors
    site.start_server("serve", "--public", **lost)
    assert requests.get(link).content == b"embargoed"
