"""The trial that devtools/systemd.py runs in its guest. It follows `setup`'s steps as printed.

Java is too slow under emulation, so there is no Fedora, and the gateway has nothing behind it.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

_SETTINGS = Path("/etc/filestore/filestore.env")
_NOTICES_PORT = 8025
_notices: list[str] = []


class _Webhook(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        _notices.append(f"{notice['title']}\n{notice['message']}")
        self.send_response(200)
        self.end_headers()


def _shell(command: str, *, check: bool = True) -> str:
    print(f"# {command}")
    ended = subprocess.run(command, shell=True, capture_output=True, text=True)
    print(ended.stdout + ended.stderr, end="")
    assert not (check and ended.returncode), f"it ended with {ended.returncode}"
    return ended.stdout


def _wait_until(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(2)


def _ask(port: int, method: str, path: str, body: bytes | None = None) -> tuple[int, str]:
    """The status of one request, and the id of a gateway's store."""
    connection = HTTPConnection("127.0.0.1", port, timeout=300)
    headers = {"Authorization": "Bearer depositor", "Content-Disposition": "inline; filename=a.txt"}
    connection.request(method, path, body, headers)
    with connection.getresponse() as reply:
        reply.read()
        return reply.status, reply.headers.get("Filestore-Gateway", "")


def _state(unit: str) -> str:
    command = ["systemctl", "show", "--value", "--property=ActiveState", unit]
    return subprocess.check_output(command, text=True).strip()


def _set_up() -> None:
    _shell("mkdir -p /srv/binaries /mnt/second")
    _shell("mount /dev/vda /srv/binaries && mount /dev/vdb /mnt/second")
    printed = _shell(
        f"REPOSITORY_FILESTORE_NOTIFY=json://127.0.0.1:{_NOTICES_PORT}"
        " REPOSITORY_FILESTORE_WRITE_CREDENTIALS=depositor filestore setup /etc/filestore"
        " --no-fedora --store /srv/binaries --replica /mnt/second/binaries"
        " --host http://127.0.0.1:8000/binaries"
    )
    for line in printed.splitlines():
        if line.startswith("     ") and "filestore doctor" not in line:
            _shell(line.strip())


def _the_follower_and_the_timer_keep_a_second_copy() -> None:
    copy = "/mnt/second/binaries/{0}/{1}_/__/__/{0}{1}/versions/1/data/a.txt"
    assert _ask(8000, "PUT", "/objects/abc", b"first")[0] == 201
    _wait_until(Path(copy.format("ab", "c")).exists)
    _shell("systemctl stop filestore-follow")
    assert _ask(8000, "PUT", "/objects/xyz", b"second")[0] == 201
    _shell("systemctl stop filestore-audit.timer; date --set 'tomorrow 00:59:50'")
    _shell("systemctl start filestore-audit.timer")
    _wait_until(Path(copy.format("xy", "z")).exists)
    _wait_until(lambda: _state("filestore-audit.service") != "activating")
    assert _state("filestore-audit.service") == "inactive"
    assert "Each unit runs" in _shell("systemctl start filestore-follow; filestore doctor")
    assert not _notices, _notices


def _a_restart_drops_no_request(unit: str, port: int, path: str, status: int) -> None:
    answers: list[object] = []
    is_done = threading.Event()

    def keep_asking() -> None:
        while not is_done.wait(0.2):
            try:
                answers.append(_ask(port, "GET", path)[0])
            except OSError as error:
                answers.append(error)

    def wait_for_more() -> None:
        count = len(answers)
        _wait_until(lambda: len(answers) > count + 3)

    client = threading.Thread(target=keep_asking, daemon=True)
    client.start()
    for _ in range(2):
        wait_for_more()
        _shell(f"systemctl restart {unit}")
    wait_for_more()
    is_done.set()
    client.join()
    assert set(answers) == {status}, answers
    print(f"{unit}: {len(answers)} requests over two restarts, and each got {status}.")


def _a_failure_fails_the_unit_and_is_told() -> None:
    _shell("systemctl stop filestore-follow; umount /mnt/second")
    _shell("systemctl start filestore-audit.service", check=False)
    assert _state("filestore-audit.service") == "failed"
    _wait_until(lambda: any("filestore-audit.service has failed" in each for each in _notices))
    assert any(each.startswith("filestore replicate met trouble") for each in _notices)
    print(*_notices, sep="\n\n")


def _the_gateway_takes_its_socket() -> None:
    with _SETTINGS.open("a") as settings:
        settings.write("FEDORA_URL=http://127.0.0.1:8081/rest/prod\n")
    _shell("systemctl enable --now filestore-gateway.socket filestore-gateway.service")
    status, store_id = _ask(8080, "GET", "/rest/prod")
    assert (status, store_id in _SETTINGS.read_text(), len(store_id)) == (502, True, 36)
    _a_restart_drops_no_request("filestore-gateway", 8080, "/rest/prod", 502)


def main() -> None:
    assert Path("/etc/systemd/system/trial.service").exists(), "Run devtools.systemd instead."
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    webhook = HTTPServer(("127.0.0.1", _NOTICES_PORT), _Webhook)
    threading.Thread(target=webhook.serve_forever, daemon=True).start()
    try:
        _set_up()
        _the_follower_and_the_timer_keep_a_second_copy()
        _a_restart_drops_no_request("filestore", 8000, "/binaries/store-id", 200)
        _a_failure_fails_the_unit_and_is_told()
        _the_gateway_takes_its_socket()
    except BaseException:
        _shell("journalctl --no-pager --lines 60", check=False)
        raise


if __name__ == "__main__":
    main()
