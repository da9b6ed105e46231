import base64
import hashlib
import http.client
import random
import socket
import time
from contextlib import ExitStack, closing
from urllib.parse import quote, urlsplit

import pytest
import requests
from werkzeug.http import parse_options_header

from devtools.fill import AWKWARD_NAMES
from tests.disks import flip_bit, overwrite


@pytest.fixture(params=[1000, 600_000], ids=["small", "large"])
def file(request, served):
    """Small files are hashed and sent by the app; large ones are handed over."""
    body = random.Random(1).randbytes(request.param)
    return served.adapter().deposit(f"size{len(body)}", body, "a b.png").url, body


def raw_status(site, path):
    with closing(http.client.HTTPConnection(urlsplit(site.url).netloc)) as connection:
        connection.request("GET", path)
        return connection.getresponse().status


def test_each_url_serves_its_bytes_and_type(served):
    first = served.adapter().deposit("ht722h861h", b"one", "world.png")
    second = served.adapter().deposit("ht722h861h", b"two", "world.png", "image/x-new")
    current = f"{served.url}/binaries/ht/72/2h/86/ht722h861h/data/world.png"
    assert first.url == current.replace("/data/", "/versions/1/data/")
    replies = [requests.get(url) for url in (first.url, second.url, current)]
    assert [(each.content, each.headers["Content-Type"]) for each in replies] == [
        (b"one", "image/png"),
        (b"two", "image/x-new"),
        (b"two", "image/x-new"),
    ]
    assert ["immutable" in each.headers["Cache-Control"] for each in replies] == [True, True, False]


def test_external_answers_as_fedora_does(served):
    adapter = served.adapter()
    urls = [adapter.deposit("ark:/1//2", b"%d" % n, "a").url for n in (1, 2)]
    urls.append(adapter.deposit("ark:/1//2", b"t", "t", role="thumbnail").url)
    for query, url in [
        ("?version=1", urls[0]),
        ("?version=2", urls[1]),
        ("?role=thumbnail", urls[2]),
    ]:
        reply = requests.get(f"{served.url}/external/ark:/1//2{query}", allow_redirects=False)
        assert (reply.status_code, reply.headers["Location"]) == (307, url)
    for rest, status in [("none", 404), ("ark:/1//2?version=9", 404), ("ark:/1//2?version=x", 400)]:
        assert requests.get(f"{served.url}/external/{rest}").status_code == status


def test_get_and_head_describe_the_file(file):
    url, body = file
    digest = hashlib.sha256(body)
    for method in ("GET", "HEAD", "GET"):
        reply = requests.request(method, url)
        assert reply.content == (body if method == "GET" else b"")
        assert reply.headers["Content-Length"] == str(len(body))
        assert reply.headers["Content-Type"] == "image/png"
        assert reply.headers["Content-Disposition"] == 'inline; filename="a b.png"'
        assert reply.headers["ETag"] == f'"{digest.hexdigest()}"'
        assert (
            reply.headers["Repr-Digest"]
            == f"sha-256=:{base64.b64encode(digest.digest()).decode()}:"
        )
        assert reply.headers["Accept-Ranges"] == "bytes"
        assert reply.headers["Cache-Control"] == "public, max-age=31536000, immutable"
        assert reply.headers["Last-Modified"].count("GMT") == 1


def test_ranges_and_conditions_follow_rfc_9110(file):
    url, body = file
    head = requests.head(url).headers
    etag, date, size = head["ETag"], head["Last-Modified"], len(body)
    for headers, status, part in [
        ({"Range": "bytes=2-5"}, 206, body[2:6]),
        ({"Range": "bytes=10-"}, 206, body[10:]),
        ({"Range": "bytes=-3"}, 206, body[-3:]),
        ({"Range": "bytes=-99999999"}, 206, body),
        ({"Range": "bytes=5-99999999"}, 206, body[5:]),
        ({"Range": f"bytes={size}-"}, 416, None),
        ({"Range": "bytes=-0"}, 416, None),
        ({"Range": "bytes=5-2"}, 200, body),
        ({"Range": "pages=1-2"}, 200, body),
        ({"Range": "bytes=0-0", "If-Range": etag}, 206, body[:1]),
        ({"Range": "bytes=0-0", "If-Range": date}, 206, body[:1]),
        ({"Range": "bytes=0-0", "If-Range": '"other"'}, 200, body),
        ({"Range": "bytes=0-0", "If-Range": f"W/{etag}"}, 200, body),
        ({"If-None-Match": f'"x", W/{etag}'}, 304, b""),
        ({"If-None-Match": '"other"', "If-Modified-Since": date}, 200, body),
        ({"If-Modified-Since": date}, 304, b""),
        ({"If-Match": etag}, 200, body),
        ({"If-Match": '"other"'}, 412, None),
    ]:
        reply = requests.get(url, headers=headers)
        assert reply.status_code == status, headers
        assert part in (None, reply.content), headers
        if status in (206, 416):
            assert reply.headers["Content-Range"].endswith(f"/{size}")


def test_a_range_of_an_empty_file(served):
    url = served.adapter().deposit("empty", b"", "a").url
    statuses = [
        requests.get(url, headers={"Range": f"bytes={each}"}).status_code for each in ("0-", "-1")
    ]
    assert (statuses, requests.get(url).content) == ([416, 200], b"")


@pytest.mark.parametrize("size", [10, 300_000])
def test_any_name_has_a_url_that_works_and_comes_back_as_given(served, size):
    for number, name in enumerate([*AWKWARD_NAMES, "日本語.pdf", "a;b=$c&d"]):
        reply = requests.get(served.adapter().deposit(f"é {size} {number}", bytes(size), name).url)
        assert (reply.status_code, reply.content) == (200, bytes(size)), name
        assert (
            parse_options_header(reply.headers["Content-Disposition"])[1].get("filename", "")
            == name
        )


def test_a_compressed_file_comes_as_it_is_stored(served):
    reply = requests.get(served.adapter().deposit("tarball", b"\x1f\x8b...", "archive.tar.gz").url)
    assert "Content-Encoding" not in reply.headers
    assert (reply.content, reply.headers["Content-Type"]) == (b"\x1f\x8b...", "application/gzip")


@pytest.mark.parametrize("name", ["page.html", "drawing.svg"])
@pytest.mark.parametrize("size", [10, 300_000])
def test_deposited_markup_is_sandboxed(served, name, size):
    headers = requests.get(served.adapter().deposit("markup", bytes(size), name).url).headers
    assert (headers["Content-Security-Policy"], headers["X-Content-Type-Options"]) == (
        "sandbox",
        "nosniff",
    )


def test_only_payload_is_served(served):
    served.adapter().deposit("abc", b"x", "a")
    (served.directory("abc") / "versions/1/data/unlisted").write_text("?")
    inside = "/binaries/ab/c_/__/__/abc"
    for path in [
        "/binaries/",
        "/binaries/filestore.json",
        "/binaries/.filestore/locks",
        "/_stored/ab/c_/__/__/abc/version.json",
        "/_described",
        f"{inside}/",
        f"{inside}/data/",
        f"{inside}/version.json",
        f"{inside}/versions/1/bagit.txt",
        f"{inside}/versions/1/data/unlisted",
        f"{inside}/versions/1/data/../version.json",
        f"{inside}/versions/1/data/%2e%2e/version.json",
        f"{inside}/versions/1/data/..%2fversion.json",
    ]:
        assert raw_status(served, path) == 404, path


@pytest.mark.parametrize("replaced", ["versions/1/data/a", "versions/1", "."])
def test_nginx_follows_no_link_out_of_the_store(served, front, tmp_path, replaced):
    name = f"linked{len(replaced)}"
    url = served.adapter().deposit(name, bytes(400_000), "a").url
    place = served.directory(name) / replaced
    place.rename(tmp_path / "outside")
    place.symlink_to(tmp_path / "outside")
    # The app alone reads what the system gives it.
    assert requests.get(url).status_code in ((200,) if front == "gunicorn" else (403, 404))


def test_a_withdrawn_or_purged_object_is_gone_at_once(served):
    url = served.adapter().deposit("gone", b"x", "a").url
    urls = [
        url,
        url.replace("/versions/1", ""),
        f"{served.url}/external/gone",
        f"{served.url}/objects/gone",
    ]
    for words, status in [(["log"], 200), (["rm"], 410), (["revert"], 200), (["purge", "-y"], 410)]:
        served.filestore(*words, "gone")
        assert [requests.get(each).status_code for each in urls] == [status] * 4


def test_known_damage_is_not_served_as_good(served, front):
    small = served.adapter().deposit("flipped", b"content", "a").url
    large = served.adapter().deposit("truncated", bytes(400_000), "a").url
    flip_bit(served.directory("flipped") / "data/a")
    overwrite(served.directory("truncated") / "data/a", bytes(300_000))
    assert requests.get(large).status_code == 500
    # The public form sends files without the app, so there only the client's digest can tell.
    assert requests.get(small).status_code == (200 if front == "nginx-public.conf" else 500)


def test_a_file_that_was_mended_is_served_from_its_new_copy(served):
    url = served.adapter().deposit("mended", b"content", "a").url
    stored = served.directory("mended") / "versions/1/data/a"
    flip_bit(stored)
    assert requests.get(url).content != b"content"
    stored.unlink()
    stored.write_bytes(b"content")
    time.sleep(1.1)  # nginx-public.conf keeps a file open for a second
    assert requests.get(url).content == b"content"


def test_only_a_named_origin_may_read_from_script(file):
    for origin, is_allowed in [
        ("https://viewer.example.org", True),
        ("https://other.example", False),
    ]:
        for method in ("GET", "OPTIONS"):
            headers = requests.request(method, file[0], headers={"Origin": origin}).headers
            assert headers.get("Access-Control-Allow-Origin") == (origin if is_allowed else None)


def test_ten_slow_downloads_do_not_block_an_eleventh(served):
    url = urlsplit(served.adapter().deposit("film", bytes(32 * 2**20), "a").url)
    with ExitStack() as slow:
        for _ in range(10):
            client = slow.enter_context(socket.create_connection((url.hostname, url.port), 20))
            client.sendall(f"GET {quote(url.path)} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
            assert client.recv(12).endswith(b"200")
        assert len(requests.get(url.geturl(), timeout=20).content) == 32 * 2**20
