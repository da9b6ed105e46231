import base64
import re
import time
from urllib.parse import parse_qs, urlsplit

import pytest
import requests

from filestore import ConfigurationError
from filestore.web import create_app
from tests.web.conftest import start_front

SETTINGS = {
    "REPOSITORY_FILESTORE_SECRET": "new-key,old-key",
    "REPOSITORY_FILESTORE_READ_CREDENTIALS": "read-token,reader:sesame",
    "REPOSITORY_FILESTORE_WRITE_CREDENTIALS": "write-token",
}


@pytest.fixture
def guarded(site, front, program):
    site.settings |= SETTINGS
    site.adapter().deposit("embargoed", b"hidden" * 100_000, "confidential.txt")
    site.adapter().deposit("other", b"hidden too", "confidential.txt")
    start_front(site, front, program)
    return site


def test_no_route_but_health_answers_a_stranger(guarded):
    values = {
        "location": "em/ba/rg/oe/embargoed/versions/1/data/confidential.txt",
        "object_id": "embargoed",
        "path": "prod/em/ba/rg/oe/embargoed/files/original",
    }
    rules = list(create_app(guarded.settings).url_map.iter_rules())
    assert len(rules) > 10
    for rule in rules:
        url = guarded.url + re.sub(r"<\w+:(\w+)>", lambda match: values[match[1]], rule.rule)
        if "GET" in rule.methods:
            reply = requests.get(url, auth=("reader", "sesame"), allow_redirects=False)
            # A reader who asks to sign in is asked for a write credential.
            assert reply.status_code in ((401,) if rule.rule == "/sign-in" else (200, 302, 307))
        for method in rule.methods:
            reply = requests.request(method, url, allow_redirects=False)
            is_open = rule.rule == "/health" or method == "OPTIONS"
            assert reply.status_code == (200 if is_open else 401), (method, url)
            assert not re.search(
                "hidden|confidential|Location|ETag", f"{reply.text}{reply.headers}"
            )


def test_a_signature_opens_one_file_for_a_time_and_reaches_no_log(guarded):
    adapter = guarded.adapter()
    signed, brief = adapter.signed_url("embargoed"), adapter.signed_url("embargoed", expires=0.01)
    rotated = guarded.adapter(REPOSITORY_FILESTORE_SECRET="old-key").signed_url("embargoed")
    from_command = guarded.filestore("url", "embargoed", "--expires", 60).output.strip()
    for url in (signed, rotated, from_command):
        reply = requests.get(url)
        assert reply.content.startswith(b"hidden")
        assert reply.headers["Cache-Control"].startswith("private")
    query = urlsplit(signed).query
    time.sleep(1.1)
    for url in [
        brief,
        signed[:-1] + ("0" if signed[-1] != "0" else "1"),
        signed.replace("expires=", "expires=9"),
        signed.replace("/versions/1", ""),
        f"{adapter.versions('other')[0].url}?{query}",
        f"{guarded.url}/objects/embargoed?{query}",
        guarded.adapter(REPOSITORY_FILESTORE_SECRET="retired-key").signed_url("embargoed"),
    ]:
        assert requests.get(url).status_code == 403, url
    bare, bearer = signed.partition("?")[0], {"Authorization": "Bearer read-token"}
    assert requests.get(bare).status_code == 401
    assert requests.get(bare, auth=("reader", "sesame")).ok
    assert requests.get(bare, headers=bearer).ok
    assert requests.put(f"{guarded.url}/objects/other", b"x", headers=bearer).status_code == 403
    (guarded.directory("embargoed") / "versions/1/data/confidential.txt").unlink()
    assert requests.get(signed).status_code == 500
    guarded.close()
    logs = "".join(path.read_text() for path in guarded.folder.rglob("*.log"))
    assert "embargoed" in logs
    basic = base64.b64encode(b"reader:sesame").decode()
    for credential in (parse_qs(query)["signature"][0], "sesame", basic, "read-token", "new-key"):
        assert credential not in logs


@pytest.mark.parametrize(
    ("peer", "forwarded", "status"),
    [
        ("192.0.2.7", None, 200),
        ("198.51.100.1", None, 401),
        ("198.51.100.1", "192.0.2.7", 401),
        ("203.0.113.1", "192.0.2.7", 200),
        ("203.0.113.1", "192.0.2.7, 198.51.100.1", 401),
        ("192.0.2.7", "198.51.100.1", 401),
    ],
)
def test_forwarded_addresses_are_believed_only_from_a_named_proxy(site, peer, forwarded, status):
    site.store.deposit("abc", b"")
    trust = {
        "REPOSITORY_FILESTORE_TRUSTED_NETWORKS": "192.0.2.0/24",
        "REPOSITORY_FILESTORE_TRUSTED_PROXIES": "203.0.113.1",
    }
    client = create_app(site.settings | SETTINGS | trust).test_client()
    headers = {"X-Forwarded-For": forwarded} if forwarded else {}
    reply = client.get("/objects/abc", headers=headers, environ_base={"REMOTE_ADDR": peer})
    assert reply.status_code == status


def test_fedoras_own_credentials_may_read(site):
    site.store.deposit("abc", b"")
    client = create_app(
        site.settings | SETTINGS | {"FEDORA_USER": "u", "FEDORA_PASSWORD": "p"}
    ).test_client()
    assert [client.get("/external/abc", auth=("u", each)).status_code for each in "pq"] == [
        307,
        401,
    ]


@pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
def test_fedora_6_gets_its_head_through_a_trusted_network(site, fedora):
    site.attach(fedora, "trusted")
    site.settings |= SETTINGS | {"REPOSITORY_FILESTORE_TRUSTED_NETWORKS": "127.0.0.1"}
    site.serve()
    assert site.adapter().deposit("abc", b"x", "a").version == 1


def test_an_open_store_needs_public_to_listen_beyond_loopback(site):
    assert "--public" in site.filestore("serve", "--host", "192.0.2.1", expect=2).errors


def test_credentials_without_a_secret_are_a_mistake(site):
    with pytest.raises(ConfigurationError, match="everyone could read"):
        create_app(site.settings | {"REPOSITORY_FILESTORE_READ_CREDENTIALS": "token"})
