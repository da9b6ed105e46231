import base64
import hashlib
import json
import socket
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
import requests

from devtools.processes import PROJECT
from tests.disks import read
from tests.sites import wait_until

WRITER = {"Authorization": "Bearer write-token"}


def put(site, object_id, body, **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return requests.put(f"{site.url}/objects/{object_id}", body, headers=WRITER | named)


def digest_of(body):
    return f"sha-256=:{base64.b64encode(hashlib.sha256(body).digest()).decode()}:"


def assert_nothing_left(site, object_id):
    wait_until(lambda: not list((site.root / ".filestore/staging").iterdir()), 10)
    assert not site.directory(object_id).exists()


def test_a_put_deposits_and_conditions_guard_it(served):
    first = requests.put(
        f"{served.url}/objects/put?message=Scan",
        iter([b"in ", b"chunks"]),
        auth=("ada", "lovelace"),
        headers={
            "Content-Disposition": "attachment; filename*=UTF-8''%E6%9B%B8.txt",
            "Content-Digest": digest_of(b"in chunks"),
            "If-None-Match": "*",
        },
    )
    assert first.status_code == 201
    assert requests.get(first.headers["Location"]).content == b"in chunks"
    version = served.store.version("put")
    assert (version.author, version.message, version.file().name) == ("ada", "Scan", "書.txt")
    assert put(served, "put", b"2", If_None_Match="*").status_code == 412
    assert put(served, "put", b"2", If_Match=first.headers["ETag"]).json()["version"] == 2
    assert put(served, "put", b"3", If_Match=first.headers["ETag"]).status_code == 412
    assert read(served.store, "put") == b"2"


@pytest.mark.parametrize(
    ("body", "headers", "status", "cause"),
    [
        (b"x", {"Content_Digest": digest_of(b"y")}, 400, "was promised"),
        (b"x", {"Content_Digest": "md5=:abcd:"}, 400, "cannot be checked"),
        (b"x", {"Content_Type": "nonsense"}, 400, "not a MIME type"),
        (b"x", {"Content_Encoding": "gzip"}, 415, "own bytes"),
        (b"x", {"Authorization": "Bearer wrong"}, 401, "write credential"),
        (bytes(3 * 2**20 + 1), {}, 413, "limit of 3.0 MiB"),
        ([bytes(2**20)] * 3 + [b"x"], {}, 413, "limit of 3.0 MiB"),
    ],
    ids=["digest", "algorithm", "type", "encoding", "credential", "large", "large in chunks"],
)
def test_a_refused_upload_says_why_and_leaves_nothing(served, body, headers, status, cause):
    reply = put(served, "refused", iter(body) if isinstance(body, list) else body, **headers)
    assert reply.status_code == status
    assert cause in reply.json()["message"]
    assert_nothing_left(served, "refused")


@pytest.mark.parametrize(("token", "status"), [("write-token", 413), ("wrong", 401)])
def test_a_client_that_sends_all_before_it_listens_hears_the_refusal(served, token, status):
    """The body is more than the sockets can hold, so it has to be read for the sending to end."""
    with closing(HTTPConnection(urlsplit(served.url).netloc, timeout=60)) as client:
        client.request("PUT", "/objects/deaf", bytes(2**25), {"Authorization": f"Bearer {token}"})
        reply = client.getresponse()
        assert (reply.status, "message" in json.load(reply)) == (status, True)


@pytest.mark.parametrize(
    "rest",
    ["Content-Length: 100\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"],
    ids=["with a length", "in chunks"],
)
def test_an_upload_that_is_cut_off_leaves_nothing(served, front, rest):
    with socket.create_connection(("127.0.0.1", urlsplit(served.url).port), 20) as client:
        start = "PUT /objects/cut HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer write-token\r\n"
        client.sendall((start + rest).encode())
        wait_until(lambda: list((served.root / ".filestore/staging").iterdir()), 10)
        client.shutdown(socket.SHUT_WR)
        answer = client.recv(12)
    assert answer.endswith(b"400") or (front != "gunicorn" and not answer)
    assert_nothing_left(served, "cut")


def test_curl_and_plain_ruby_can_deposit(served, program):
    path = served.write("wörld 1.png", b"pixels")
    options = ["-sS", "--fail-with-body", "-H", "Authorization: Bearer write-token", "-T", path]
    ended = served.run([program("curl"), *options, f"{served.url}/objects/curl?filename=a.png"])
    ruby = [program("ruby"), PROJECT / "examples/deposit.rb", served.url, "ark:/1/ruby", path]
    for url in (
        json.loads(ended.output)["url"],
        served.run(ruby, TOKEN="write-token").output.strip(),
    ):
        reply = requests.get(url)
        assert (reply.content, reply.headers["Content-Type"]) == (b"pixels", "image/png")
    assert served.store.version("ark:/1/ruby").file().name == "wörld 1.png"
    assert "write credential" in served.run(ruby, TOKEN="wrong", expect=1).errors


def test_deposit_is_off_until_a_write_credential_is_set(site):
    site.filestore("init")
    site.serve()
    reply = put(site, "abc", b"x")
    assert (reply.status_code, "WRITE_CREDENTIALS" in reply.text) == (403, True)


def test_a_put_goes_through_the_adapter_to_fedora(site, fedora):
    site.attach(fedora, "over-http")
    site.settings["REPOSITORY_FILESTORE_WRITE_CREDENTIALS"] = "write-token"
    site.serve()
    url = put(site, "ht722h861h", b"x").json()["url"]
    link = requests.get(f"{site.filler.base}/ht/72/2h/86/ht722h861h/files/original").url
    assert link.startswith(f"{url}?sha256=")
