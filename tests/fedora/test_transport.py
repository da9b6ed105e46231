"""What the client puts on the wire, and takes from it, without a Fedora."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from hypothesis import given
from hypothesis import strategies as st

from filestore.errors import FedoraError
from filestore.fedora.http import _PLAIN_URL, Http


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        self.server.seen.append((self.path, self.headers, self.client_address))
        body = gzip.compress(b"body") if self.path == "/gzip" else b"body"
        self.send_response_only(200)
        self.send_header("Content-Length", len(body) + (self.path == "/cut"))
        if self.path == "/gzip":
            self.send_header("Content-Encoding", "gzip")
        if self.path == "/login":
            self.send_header("Set-Cookie", "session=1; Path=/")
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)
        self.close_connection = self.path == "/cut"

    do_GET = do_HEAD = do_DELETE = answer


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.http = [], Http(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@given(st.text("/.:-_a1?=&%~ é", max_size=8))
def test_a_url_is_sent_unprepared_only_if_preparing_would_not_change_it(path):
    url = f"http://127.0.0.1:8080/{path}"
    if _PLAIN_URL.fullmatch(url):
        assert requests.Request("GET", url).prepare().url == url


def test_calls_of_every_kind_share_one_connection(server):
    assert server.http.request("GET", "/a").data == b"body"
    assert server.http.request("HEAD", "/a").data == b""
    with server.http.download("/a") as stream:
        assert stream.read() == b"body"
    server.http.request("DELETE", "/a b")
    assert len({client for _, _, client in server.seen}) == 1
    path, headers, _ = server.seen[-1]
    assert (path, headers["Content-Length"]) == ("/a%20b", "0")


def test_a_cookie_is_sent_back(server):
    for path in ("/login", "/a"):
        server.http.request("GET", path)
    assert [headers["Cookie"] for _, headers, _ in server.seen] == [None, "session=1"]


def test_a_reply_is_decompressed_but_a_download_is_kept_as_it_came(server):
    assert server.http.request("GET", "/gzip").data == b"body"
    with server.http.download("/gzip") as stream:
        assert gzip.decompress(stream.read()) == b"body"


def test_a_body_that_is_cut_short_is_an_error(server):
    with pytest.raises(FedoraError, match="the connection broke"):
        server.http.request("GET", "/cut")
    with pytest.raises(FedoraError, match="the connection broke"):
        server.http.download("/cut").read()
