"""No reload or restart drops a request."""

import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import requests

from devtools.load import Load, SlowBody
from devtools.processes import FILESTORE, PROJECT, activated, serving
from tests.sites import wait_until


def workers_of(process):
    return {child.pid for child in psutil.Process(process.pid).children()}


def reload(process, log):
    """Send SIGHUP, and wait until the new master has started."""
    before = log.read_text().count("Listening at")
    process.send_signal(signal.SIGHUP)
    wait_until(lambda: log.read_text().count("Listening at") > before)


def reload_and_restart(front, reloads, restarts, load):
    site, log = front.site, front.site.folder / f"gateway-{front.port}.log"
    listener = site.enter_context(socket.create_server(("127.0.0.1", front.port), backlog=512))

    def start():
        command = [*FILESTORE, "gateway", "--workers", 2]
        return site.enter_context(activated(command, listener, log, site.settings))

    process = start()
    with load.running(pause=0.05):
        wait_until(lambda: load.acknowledged)
        for number in range(1, reloads + 1):
            reload(process, log)
            time.sleep(0.3)
            if number % (reloads // restarts) == 0:
                process.terminate()
                assert process.wait(120) == 0
                process = start()
                front.call("HEAD", "")
    print(f"{dict(load.rounds)}, {len(load.acknowledged)} files acknowledged")
    assert load.failures == []
    assert min(load.rounds[kind] for kind in ("read", "write", "upload_slowly")) >= restarts
    for url in load.acknowledged:
        load.check(front.session, url)
    assert "Traceback" not in front.log
    assert "Cut " not in front.log
    site.filestore("audit")


def test_no_request_fails_over_reloads_and_a_restart(idle_front):
    reload_and_restart(idle_front, 2, 1, Load(idle_front.url, 3_000_000, upload_seconds=2))


@pytest.mark.long
def test_no_request_fails_over_20_reloads_and_5_restarts(idle_front):
    reload_and_restart(idle_front, 20, 5, Load(idle_front.url, 50_000_000, upload_seconds=16))


@pytest.mark.integration
def test_a_reload_takes_new_code_and_settings_and_waits_for_no_transfer(site):
    code, log = site.folder / "code", site.folder / "serve.log"
    shutil.copytree(PROJECT / "filestore", code / "filestore")
    site.filestore("init")
    env_file = site.write("a.env", b"REPOSITORY_FILESTORE_WRITE_CREDENTIALS=old\n")
    # systemd gives the same file as the environment.
    settings = site.settings | {"PYTHONPATH": code, "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "old"}
    command = [*FILESTORE, "serve", "--port", site.port, "--workers", 1, "--env-file", env_file]
    process = site.enter_context(serving(command, site.url, log, settings))

    def put(name, body):
        url, token = f"{site.url}/objects/{name}?filename=a", {"Authorization": "Bearer old"}
        return requests.put(url, body, headers=token, timeout=60)

    env_file.write_text("REPOSITORY_EXTERNAL_FILES=perhaps\n")
    process.send_signal(signal.SIGHUP)
    wait_until(lambda: "Not reloaded" in log.read_text())
    assert "REPOSITORY_EXTERNAL_FILES is 'perhaps'" in log.read_text()
    assert put("first", b"bytes").status_code == 201

    env_file.write_text("")
    access = code / "filestore/web/access.py"
    access.write_text(access.read_text().replace("Deposit over HTTP is off", "Upgraded"))
    finish, old_workers = [], workers_of(process)

    def stalled():
        yield b"begun, "
        finish.append("has begun")
        wait_until(lambda: "may end" in finish)
        yield b"and ended"

    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(put, "slow", stalled())
        wait_until(lambda: finish)
        try:
            reload(process, log)
            wait_until(lambda: "Upgraded" in put("second", b"bytes").text, 20)
            process.terminate()
            time.sleep(0.5)
            assert process.poll() is None
        finally:
            finish.append("may end")
        assert upload.result().status_code == 201
    assert process.wait(20) == 0
    assert not any(map(psutil.pid_exists, old_workers))
    with site.store.open("slow") as stream:
        assert stream.read() == b"begun, and ended"


def test_a_transfer_that_outlasts_the_stop_timeout_is_cut_and_leaves_nothing(idle_front, site):
    process, path = idle_front.start("--workers", 1, "--stop-timeout", 1), idle_front.file_set()
    body = SlowBody(bytes(100_000), seconds=20, pieces=100)
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(idle_front.put, path, body)
        body.started.wait(20)
        time.sleep(0.2)
        process.terminate()
        assert process.wait(10) == 0
        with pytest.raises(requests.ConnectionError):
            upload.result()
    assert list(site.store.ids()) == []


def test_an_inherited_socket_beyond_loopback_needs_access_control_too(site):
    site.filestore("init")
    settings = {"FILESTORE_TRIAL_START": '[["192.0.2.7", 8000]]'}
    assert "On 192.0.2.7" in site.filestore("serve", expect=2, **settings).errors


@pytest.mark.parametrize("name", ["filestore", "filestore-gateway"])
def test_systemd_accepts_the_units(program, tmp_path, name):
    for suffix in ("service", "socket"):
        unit = (PROJECT / "config" / f"{name}.{suffix}").read_text()
        unit = unit.replace("/opt/filestore/bin/filestore", "/bin/true")
        (tmp_path / f"{name}.{suffix}").write_text(unit.replace("/bin/kill", "/bin/true"))
    command = [program("systemd-analyze"), "verify", *tmp_path.iterdir()]
    checked = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert checked.returncode == 0, checked.stderr
    assert str(tmp_path) not in checked.stderr
