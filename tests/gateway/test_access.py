"""Fedora decides who may do what, and a link gives nothing beyond its own object."""

import base64

import pytest
import requests

from tests.gateway.conftest import FIRST, setting
from tests.proxy import proxy_to

ID = "ab12cd34e"
RULES = """@prefix acl: <http://www.w3.org/ns/auth/acl#> .
<#r> a acl:Authorization ; acl:agent "reader" ; acl:mode acl:Read ;
  acl:accessTo <{0}> ; acl:default <{0}> .
<#w> a acl:Authorization ; acl:agent "writer" ; acl:mode acl:Read, acl:Write ;
  acl:accessTo <{0}> ; acl:default <{0}> ."""


def link_to(url):
    return f'message/external-body; access-type=URL; URL="{url}"'


def contents(root):
    return {path for path in root.rglob("*") if path.is_file() and path.stat().st_size}


@pytest.mark.parametrize("fedora", ["fedora6"], indirect=True)
@pytest.mark.parametrize("own_user", ["fedoraAdmin", None])
def test_a_reader_stores_no_byte_and_a_stranger_reads_none(idle_front, site, own_user):
    front = idle_front
    front.start("--workers", 1, "--access-log", FEDORA_USER=own_user)
    rules = RULES.format(front.direct)
    front.call("PUT", f"{front.direct}/fcr:acl", rules, Content_Type="text/turtle")
    path, front.session.auth = front.file_set(), ("writer", "writer")
    front.put(path, b"secret bytes")
    before = contents(site.root)

    for auth, status in ((("reader", "reader"), 403), (("writer", "wrong"), 401), (None, None)):
        front.session.auth = auth
        front.session.cookies.clear()
        status = status or requests.get(front.direct + path).status_code
        assert status in (401, 403)
        front.put(path, b"defaced" * 500_000, expect=status)
        front.put("/new", b"defaced", expect=status)
        front.call("POST", "", b"defaced", status, Content_Type="image/png")
        front.patch(path, setting("hasMimeType", "text/html"), expect=status)
        front.call("DELETE", path, expect=status)
        if auth == ("reader", "reader"):
            assert front.call("GET", path).content == b"secret bytes"
            continue
        for place in (path, f"{path}/fcr:metadata", f"{path}/fcr:fixity", f"{path}?token=hunter2"):
            assert b"secret" not in front.call("GET", place, expect=status).content
    assert contents(site.root) == before
    for credential in ("writer", "wrong", "hunter2", base64.b64encode(b"reader:reader").decode()):
        assert credential not in front.log


def test_a_link_to_another_object_is_only_a_redirect(front, site):
    front.put(path := front.file_set(), b"secret bytes")
    url = requests.head(front.direct + path).headers["Location"]
    # Another FileSet, and one with the same id in a container of its own.
    for other in (front.file_set("zz12cd34e"), f"/tenant{path}"):
        front.call("PUT", other, Content_Type=link_to(url))
        assert front.call("GET", other, expect=307).content == b""
        assert "external-body" in front.call("GET", f"{other}/fcr:metadata").text
        climbing = requests.Request("GET", front.url).prepare()
        climbing.url = f"{front.url}{path}{'/..' * path.count('/')}{other}"
        assert b"secret" not in front.session.send(climbing, allow_redirects=False).content

    front.put(f"/tenant{path}", b"the tenant's")
    assert requests.get(f"{front.direct}/tenant{path}", allow_redirects=False).status_code == 200
    front.call("DELETE", f"/tenant{path}".removesuffix(f"/files/{FIRST}"))
    assert [each.number for each in site.store.versions(ID)] == [1]


def test_it_fetches_no_url_that_a_request_names(front, site):
    front.put(path := front.file_set(), b"bytes")
    with proxy_to(site.url) as watched:
        front.call("PUT", "/linked", Content_Type=link_to(f"{watched.url}/health"))
        front.call("GET", "/linked", expect=307)
        front.call("GET", "/linked/fcr:fixity")
        for sparql in (
            f"LOAD <{watched.url}/health>",
            f"INSERT {{ <> <urn:a> ?o }} WHERE {{ SERVICE<{watched.url}/> {{ ?s ?p ?o }} }}",
            f"\\u004COAD <{watched.url}/health>",
            f"PREFIX : <{watched.url}/> load:x",
            f"INSERT {{ <> <urn:a> 1 }} WHERE {{ ?s ?p ?o.service<{watched.url}/>{{ ?s ?p ?o }} }}",
        ):
            front.patch(path, sparql, expect=400)
        context = f'{{"@context": "{watched.url}/health", "@id": ""}}'
        front.call("PUT", f"{path}/fcr:metadata", context, 400, Content_Type="application/ld+json")
        assert watched.calls == []
    front.patch(path, 'INSERT DATA { <> <urn:service> "LOAD <x>" } # service')
