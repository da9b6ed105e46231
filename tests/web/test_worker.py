import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit

import pytest
import requests

from tests.sites import wait_until

SIZE = 32 * 2**20


def connect(site, sent):
    client = site.enter_context(socket.socket())
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.settimeout(20)
    client.connect(("127.0.0.1", site.port))
    client.sendall(sent.encode())
    return client


@pytest.mark.integration
def test_stalled_clients_are_dropped_and_health_answers_meanwhile(site):
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = "token"
    path = urlsplit(site.adapter().deposit("film", bytes(SIZE), "a").url).path
    site.serve("--workers", 1, "--timeout", 3)
    put = "PUT /objects/a HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer token\r\nContent-Length: 9"
    half_sent = [connect(site, "GET / HTTP/1.1\r\nHo") for _ in range(100)]
    uploads = [connect(site, f"{put}\r\n\r\npart") for _ in range(40)]
    for _ in range(40):
        connect(site, f"GET {path} HTTP/1.1\r\nHost: x\r\n\r\n")
    log = site.folder / f"serve-{site.port}.log"

    def all_are_dropped():
        assert requests.get(f"{site.url}/health", timeout=10).status_code == 200
        return log.read_text().count("Dropped a client") == 40

    wait_until(all_are_dropped, 30)
    assert {client.recv(100) for client in half_sent} == {b""}
    assert {client.recv(12) for client in uploads} == {b"HTTP/1.1 400"}
    assert list(site.store.ids()) == ["film"]
    assert "Traceback" not in log.read_text()


def test_headers_that_trickle_in_are_not_waited_for_for_ever(site):
    site.filestore("init")
    site.serve("--workers", 1, "--timeout", 1)
    client, sent = connect(site, "GET / HTTP/1.1\r\nHost: "), 0
    with suppress(ConnectionError):
        while sent < 200:
            sent += client.send(b"x")
            time.sleep(0.1)
    assert sent < 200


def test_one_connection_serves_requests_that_come_at_once_together_or_after_a_pause(site):
    path = urlsplit(site.adapter().deposit("page", b"pixels", "a").url).path
    site.serve()
    client, ask = connect(site, ""), f"GET {path} HTTP/1.1\r\nHost: x\r\n\r\n".encode()
    for pause, count in [(0, 1), (0, 1), (0.2, 1), (0, 1), (0.2, 1), (0, 3), (0, 1)]:
        time.sleep(pause)
        client.sendall(ask * count)
        answers = b""
        while answers.count(b"pixels") < count:
            answers += (piece := client.recv(4096))
            assert piece
        assert answers.count(b"HTTP/1.1 200") == count
