"""The gateway keeps to HTTP, towards its clients and towards Fedora."""

import socket
from urllib.parse import urlsplit

import pytest

from devtools.processes import free_port
from tests import proxy as proxies


@pytest.fixture
def seen(idle_front, site, monkeypatch):
    """The headers of each call that reaches Fedora. A proxy that is down is set too."""
    calls, read_body = [], proxies._Handler._body
    monkeypatch.setattr(
        proxies._Handler, "_body", lambda call: calls.append(call.headers) or read_body(call)
    )
    proxy = site.enter_context(proxies.proxy_to(idle_front.direct))
    down = f"http://127.0.0.1:{free_port()}"
    idle_front.start(FEDORA_URL=proxy.url, http_proxy=down, no_proxy="", NO_PROXY="")
    return calls


def test_headers_are_passed_on_as_rfc_9110_asks_and_http_proxy_is_ignored(idle_front, seen):
    idle_front.put(path := idle_front.file_set(), b"bytes")
    headers = {"Remote_User": "ada", "X-Hop": "1", "Connection": "X-Hop, keep-alive"}
    headers |= {"Via": "1.1 nginx", "X-Forwarded-For": "192.0.2.7", "X-Marked": "caf\xe9"}
    assert idle_front.session.get(idle_front.url + path, headers=headers).content == b"bytes"
    [got] = [call for call in seen if "X-Marked" in call]
    assert (got["Remote_User"], got["X-Hop"], got["X-Marked"]) == ("ada", None, "caf\xe9")
    assert got["Via"] == "1.1 nginx, 1.1 filestore"
    assert got["X-Forwarded-For"] == "192.0.2.7, 127.0.0.1"


def exchange(front, sent):
    with socket.create_connection(("127.0.0.1", front.port), 20) as client:
        client.sendall(sent.encode())
        return b"".join(iter(lambda: client.recv(65536), b""))


def test_each_way_of_framing_a_request_is_served_or_clearly_refused(front):
    path = urlsplit(front.url).path + front.file_set()
    put = f"PUT {path} HTTP/1.1\r\nHost: x\r\nContent-Type: image/png\r\n"
    get = f"GET {path} HTTP/1.1\r\nHost: x\r\n"
    in_chunks = "Transfer-Encoding: chunked\r\n\r\n3;x=y\r\nabc\r\n2\r\nde\r\n0\r\nA: b\r\n\r\n"
    last = f"{get}Connection: close\r\n\r\n"

    pipelined = exchange(front, f"{put}Expect: 100-continue\r\n{in_chunks}{get}\r\n{last}")
    assert pipelined.startswith(b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 201")
    assert pipelined.count(b"\r\n\r\nabcde") == 2
    assert exchange(front, f"GET {path} HTTP/1.0\r\n\r\n").endswith(b"abcde")
    assert exchange(front, last.replace("close", "Upgrade, close\r\nUpgrade: h2c")).endswith(
        b"abcde"
    )
    refused = exchange(
        front, f'{put}If-Match: "x"\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n'
    )
    assert refused.startswith(b"HTTP/1.1 412")
    for wrong, status in (
        ("hello\r\n\r\n", b"400"),
        (f"{put}Content-Length: five\r\n\r\n", b"400"),
        (f"{put}Content-Length: 5\r\n{in_chunks}", b"400"),
        (f"{put}Transfer-Encoding: chunked\r\n\r\nno size\r\n", b"400"),
        (f"{get}Cookie: {'x' * 70_000}\r\n\r\n", b"431"),
    ):
        assert exchange(front, wrong).split()[1] == status
    assert exchange(front, last).endswith(b"abcde")
    assert "Traceback" not in front.log
